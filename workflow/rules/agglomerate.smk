rule region_graph:
    """Measure the supervoxels, what they look like, and how they meet within and across sections."""
    input:
        supervoxels=gather(output_of.render.supervoxels, NEARBY),
        fused=gather(output_of.render.fused, NEARBY),
        borders=gather(output_of.render.borders, NEARBY),
        depth=only_if(not BY_AFFINITIES, gather(output_of.render_extras.depth, NEARBY)),
        spoiled=gather(output_of.render.spoiled, NEARBY),
    output:
        measured=directory("results/work/measured/{batch}"),
    log:
        "results/logs/region_graph/{batch}.log",
    conda:
        "../envs/smartem.yaml"
    threads: get_threads
    resources:
        **request(ns_per_px=140, serial_ns_per_px=3, bytes_per_px=0.5, network=True),
    params:
        planes=of_job(Scope.planes),
        context=of_job(Scope.context),
        model=get_model("affinities") if BY_AFFINITIES else None,
        kinds=get_model("kinds"),
    script:
        "../scripts/region_graph.py"


rule score_graph:
    """Score each pair of touching supervoxels by how surely they are one neuron."""
    input:
        measured=gather(output_of.region_graph.measured, model="affinities"),
    output:
        supervoxels="results/graph/supervoxels.parquet",
        edges="results/graph/edges.parquet",
    log:
        "results/logs/score_graph.log",
    conda:
        "../envs/smartem.yaml"
    threads: get_few_threads
    resources:
        **request(ns_per_px=3, serial_ns_per_px=2, section_bytes_per_px=0.4),
    params:
        planes=of_job(Scope.planes),
        method=config["agglomerate"]["method"],
    script:
        "../scripts/score_graph.py"


rule chunk_graph:
    """Sort the graph into chunks of space, so that no job has to hold all of it."""
    input:
        nodes=output_of.score_graph.supervoxels,
        edges=output_of.score_graph.edges,
    output:
        chunks=directory("results/work/chunks"),
    log:
        "results/logs/chunk_graph.log",
    conda:
        "../envs/smartem.yaml"
    threads: get_few_threads
    resources:
        **request(ns_per_px=3, section_bytes_per_px=0.4),
    params:
        planes=of_job(Scope.planes),
        pixel_nm=config["imaging"]["pixel_nm"],
    script:
        "../scripts/chunk_graph.py"


rule score_joins:
    """Make the sure joins by mean score, and let the joiner judge the pairs of objects that are left."""
    input:
        chunks=output_of.chunk_graph.chunks,
    output:
        objects="results/graph/objects.parquet",
        joins="results/graph/joins.parquet",
    log:
        "results/logs/score_joins.log",
    conda:
        "../envs/smartem.yaml"
    threads: get_threads
    resources:
        **request(ns_per_px=60, bytes_per_px=0.02),
    params:
        voxel_nm=VOXEL_NM,
        model=get_model("joiner"),
    script:
        "../scripts/score_joins.py"


rule cluster_graph:
    """Make the joins that are likelier than the threshold."""
    input:
        chunks=output_of.chunk_graph.chunks,
        objects=only_if(BY_AFFINITIES, output_of.score_joins.objects),
        joins=only_if(BY_AFFINITIES, output_of.score_joins.joins),
    output:
        clusters="results/graph/clusters.parquet",
    log:
        "results/logs/cluster_graph.log",
    conda:
        "../envs/smartem.yaml"
    resources:
        **request(serial_ns_per_px=5, bytes_per_px=0.02 if BY_AFFINITIES else 0.6),
    params:
        agglomerate=keys("agglomerate", "threshold"),
    script:
        "../scripts/cluster_graph.py"


rule place_skeletons:
    """Find the supervoxel at each node of the traced skeletons."""
    input:
        placement=output_of.record_placement.placement,
        supervoxels=gather(output_of.render.supervoxels),
        fused=gather(output_of.render.fused),
    output:
        nodes="results/graph/skeletons.parquet",
    log:
        "results/logs/place_skeletons.log",
    conda:
        "../envs/smartem.yaml"
    threads: get_few_threads
    resources:
        **request(ns_per_px=10),
    params:
        skeletons=get_file(config["proofreading"]["skeletons"]),
        unit_nm=config["proofreading"]["skeleton_unit_nm"],
        origin_nm=config["proofreading"]["skeleton_origin_nm"],
    script:
        "../scripts/place_skeletons.py"


rule agglomerate:
    """Give each supervoxel its neuron: its cluster, proofread, under the id that it had before."""
    input:
        clusters=output_of.cluster_graph.clusters,
        chunks=output_of.chunk_graph.chunks,
        joins=only_if(BY_AFFINITIES, output_of.score_joins.joins),
        skeletons=only_if(
            HAS_SKELETONS and config["proofreading"]["join_by_skeleton"],
            output_of.place_skeletons.nodes,
        ),
        placement=output_of.record_placement.placement,
        supervoxels=gather(output_of.render.supervoxels),
    output:
        assignment="results/graph/assignment.parquet",
    log:
        "results/logs/agglomerate.log",
    conda:
        "../envs/smartem.yaml"
    resources:
        **request(serial_ns_per_px=15, bytes_per_px=0.02),
    params:
        edits=get_file(config["proofreading"]["edits"]),
        min_nodes=config["proofreading"]["min_nodes"],
    script:
        "../scripts/agglomerate.py"


rule measure_neurons:
    """Measure the neurons, and give them their kinds and names."""
    input:
        assignment=output_of.agglomerate.assignment,
        nodes=output_of.score_graph.supervoxels,
        skeletons=only_if(HAS_SKELETONS, output_of.place_skeletons.nodes),
        placement=output_of.record_placement.placement,
        supervoxels=gather(output_of.render.supervoxels),
    output:
        neurons="results/graph/neurons.parquet",
        matches=only_if(HAS_SKELETONS, "results/qc/skeletons.csv"),
    log:
        "results/logs/measure_neurons.log",
    conda:
        "../envs/smartem.yaml"
    threads: get_few_threads
    resources:
        **request(ns_per_px=1, bytes_per_px=0.02),
    params:
        planes=of_job(Scope.planes),
        voxel_nm=VOXEL_NM,
        edits=get_file(config["proofreading"]["edits"]),
        min_nodes=config["proofreading"]["min_nodes"],
    script:
        "../scripts/measure_neurons.py"


rule export_neurons:
    """Paint each supervoxel with the number of its neuron, and carry that across spoiled parts."""
    input:
        assignment=output_of.agglomerate.assignment,
        neurons=output_of.measure_neurons.neurons,
        supervoxels=gather(output_of.render.supervoxels),
        spoiled=gather(output_of.render.spoiled),
    output:
        inventory="results/volumes/neurons.ome.zarr/inventory/z0000.json",
        metadata="results/volumes/neurons.ome.zarr/zarr.json",
    log:
        "results/logs/export_neurons.log",
    conda:
        "../envs/smartem.yaml"
    threads: get_few_threads
    resources:
        **request(ns_per_px=25),
    params:
        planes=of_job(Scope.planes),
    script:
        "../scripts/export_neurons.py"
