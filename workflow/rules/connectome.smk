rule active_zones:
    """Predict where the active zones of synapses lie in the aligned images."""
    input:
        fused=gather(output_of.render.fused, NEARBY),
        spoiled=gather(output_of.render.spoiled, NEARBY),
        # A lab's own labels may cover only some of the tissue.
        tissue=only_if("segmentation" not in GIVEN, gather(output_of.render.supervoxels)),
        volume=unless_placed(output_of.create_zones.zones),
    output:
        zones="results/volumes/zones.ome.zarr/inventory/{batch}.json",
    log:
        "results/logs/active_zones/{batch}.log",
    priority: SOON
    conda:
        "../envs/smartem.yaml"
    threads: get_threads
    resources:
        **request(ns_per_px=60, network=True),
    params:
        planes=of_job(Scope.planes),
        context=of_job(Scope.context),
        model=get_model("synapses"),
    script:
        "../scripts/active_zones.py"


rule find_synapses:
    """Find connected active zones, and the supervoxels that send and receive at each."""
    input:
        zones=gather(output_of.active_zones.zones, model="synapses"),
        fused=gather(output_of.render.fused),
        supervoxels=gather(output_of.render.supervoxels),
    output:
        synapses="results/graph/synapses.parquet",
        sites="results/graph/sites.parquet",
    log:
        "results/logs/find_synapses.log",
    priority: SOON
    conda:
        "../envs/smartem.yaml"
    threads: get_few_threads
    resources:
        **request(ns_per_px=55, bytes_per_px=0.02, network=True),
    params:
        planes=of_job(Scope.planes),
        model=get_model("partners"),
        synapses=keys("synapses", "threshold", "min_volume_nm3", "min_depth_nm"),
    script:
        "../scripts/find_synapses.py"


rule connectome:
    """Give each synapse its neurons, apply the proofreading, and count the connections."""
    input:
        found=output_of.find_synapses.synapses,
        sites=output_of.find_synapses.sites,
        assignment=output_of.agglomerate.assignment,
        neurons=output_of.measure_neurons.neurons,
        nodes=output_of.score_graph.supervoxels,
        placement=output_of.record_placement.placement,
        supervoxels=gather(output_of.render.supervoxels),
    output:
        synapses="results/tables/synapses.parquet",
        synapses_csv=report(
            "results/tables/synapses.csv", "../report/synapses.rst", category="Tables"
        ),
        autapses="results/tables/autapses.parquet",
        autapses_csv="results/tables/autapses.csv",
        partners="results/tables/partners.parquet",
        partners_csv="results/tables/partners.csv",
        connections="results/tables/connections.parquet",
        connections_csv=report(
            "results/tables/connections.csv", "../report/connections.rst", category="Tables"
        ),
        wiring="results/tables/connectome.graphml",
    log:
        "results/logs/connectome.log",
    priority: SOON
    conda:
        "../envs/smartem.yaml"
    resources:
        **request(serial_ns_per_px=0.5, bytes_per_px=0.02),
    params:
        edits=get_file(config["proofreading"]["edits"]),
        synapses=keys("synapses", "min_per_connection"),
    script:
        "../scripts/connectome.py"


rule neuron_table:
    """List the neurons with their counts of synapses, and give both to Neuroglancer."""
    input:
        neurons=output_of.measure_neurons.neurons,
        synapses=only_if(HAS_SYNAPSES, output_of.connectome.synapses),
        frame=output_of.create_volumes.fused,
    output:
        neurons="results/tables/neurons.parquet",
        neurons_csv=report("results/tables/neurons.csv", "../report/neurons.rst", category="Tables"),
        properties="results/precomputed/neurons/properties/info",
        points=only_if(HAS_SYNAPSES, directory("results/precomputed/synapses")),
    log:
        "results/logs/neuron_table.log",
    conda:
        "../envs/smartem.yaml"
    resources:
        **request(serial_ns_per_px=0.5, bytes_per_px=0.02),
    script:
        "../scripts/neuron_table.py"


rule rank_errors:
    """List the likeliest errors for a proofreader, and draw the audit's sample of synapses."""
    input:
        nodes=output_of.score_graph.supervoxels,
        edges=output_of.score_graph.edges,
        joins=only_if(BY_AFFINITIES, output_of.score_joins.joins),
        clusters=output_of.cluster_graph.clusters,
        assignment=output_of.agglomerate.assignment,
        neurons=output_of.neuron_table.neurons,
        found=only_if(HAS_SYNAPSES, output_of.find_synapses.synapses),
        synapses=only_if(HAS_SYNAPSES, output_of.connectome.synapses),
        zones=only_if(HAS_SYNAPSES, gather(output_of.active_zones.zones, model="synapses")),
        placement=output_of.record_placement.placement,
        supervoxels=gather(output_of.render.supervoxels),
    output:
        queue="results/tables/queue.parquet",
        queue_csv="results/tables/queue.csv",
        sample=only_if(HAS_SYNAPSES, "results/graph/audit.parquet"),
        estimates=only_if(HAS_SYNAPSES, "results/qc/audit.json"),
    log:
        "results/logs/rank_errors.log",
    priority: SOON
    conda:
        "../envs/smartem.yaml"
    threads: get_few_threads
    resources:
        **request(ns_per_px=12, bytes_per_px=0.02, section_bytes_per_px=0.4),
    params:
        planes=of_job(Scope.planes),
        edits=get_file(config["proofreading"]["edits"]),
    script:
        "../scripts/rank_errors.py"
