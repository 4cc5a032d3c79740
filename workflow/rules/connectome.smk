rule create_zones:
    """Make the empty volume that the jobs of `active_zones` fill."""
    input:
        frame=rules.align.output.frame,
    output:
        zones="results/volumes/zones.ome.zarr/zarr.json",
    log:
        "results/logs/create_zones.log",
    conda:
        "../envs/smartem.yaml"
    resources:
        **request(serial_ns_per_px=0.2),
    params:
        grid=get_grid,
        batches=get_planes_by_batch(USABLE, "synapses"),
    script:
        "../scripts/create_volumes.py"


rule active_zones:
    """Predict where the active zones of synapses lie in the aligned images."""
    input:
        fused=gather(rules.render.output.fused, NEARBY),
        spoiled=gather(rules.render.output.spoiled, NEARBY),
        # A lab's own labels may cover only some of the tissue.
        tissue=only_if("segmentation" not in GIVEN, gather(rules.render.output.supervoxels)),
        volume=unless_placed(rules.create_zones.output.zones),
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
        zones=gather(rules.active_zones.output.zones, model="synapses"),
        fused=gather(rules.render.output.fused),
        supervoxels=gather(rules.render.output.supervoxels),
    output:
        synapses="results/graph/synapses.parquet",
        sites="results/graph/sites.parquet",
    log:
        "results/logs/find_synapses.log",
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
        found=rules.find_synapses.output.synapses,
        sites=rules.find_synapses.output.sites,
        assignment=rules.agglomerate.output.assignment,
        neurons=rules.measure_neurons.output.neurons,
        nodes=rules.score_graph.output.supervoxels,
        placement=rules.record_placement.output.placement,
        supervoxels=gather(rules.render.output.supervoxels),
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
    """List the neurons, with their counts of inputs and outputs."""
    input:
        neurons=rules.measure_neurons.output.neurons,
        synapses=only_if(HAS_SYNAPSES, rules.connectome.output.synapses),
    output:
        neurons="results/tables/neurons.parquet",
        neurons_csv=report("results/tables/neurons.csv", "../report/neurons.rst", category="Tables"),
    log:
        "results/logs/neuron_table.log",
    conda:
        "../envs/smartem.yaml"
    resources:
        **request(serial_ns_per_px=0.5, bytes_per_px=0.02),
    script:
        "../scripts/neuron_table.py"


rule rank_errors:
    """List the likeliest errors of the neurons, for a proofreader to step through."""
    input:
        nodes=rules.score_graph.output.supervoxels,
        edges=rules.score_graph.output.edges,
        joins=only_if(BY_AFFINITIES, rules.score_joins.output.joins),
        clusters=rules.cluster_graph.output.clusters,
        assignment=rules.agglomerate.output.assignment,
        neurons=rules.neuron_table.output.neurons,
        placement=rules.record_placement.output.placement,
        supervoxels=gather(rules.render.output.supervoxels),
    output:
        queue="results/tables/queue.parquet",
        queue_csv="results/tables/queue.csv",
    log:
        "results/logs/rank_errors.log",
    conda:
        "../envs/smartem.yaml"
    threads: get_few_threads
    resources:
        **request(ns_per_px=2, bytes_per_px=0.02, section_bytes_per_px=0.4),
    params:
        planes=of_job(Scope.planes),
        edits=get_file(config["proofreading"]["edits"]),
    script:
        "../scripts/rank_errors.py"


rule draw_audit:
    """Draw synapses, and places where one may have been missed, at random for a person to check."""
    input:
        found=rules.find_synapses.output.synapses,
        clusters=rules.cluster_graph.output.clusters,
        synapses=rules.connectome.output.synapses,
        zones=gather(rules.active_zones.output.zones, model="synapses"),
        edges=rules.score_graph.output.edges,
        nodes=rules.score_graph.output.supervoxels,
        assignment=rules.agglomerate.output.assignment,
        neurons=rules.measure_neurons.output.neurons,
        placement=rules.record_placement.output.placement,
        supervoxels=gather(rules.render.output.supervoxels),
    output:
        sample="results/graph/audit.parquet",
        estimates="results/qc/audit.json",
    log:
        "results/logs/draw_audit.log",
    conda:
        "../envs/smartem.yaml"
    threads: get_few_threads
    resources:
        **request(ns_per_px=10, bytes_per_px=0.02, section_bytes_per_px=0.4),
    params:
        planes=of_job(Scope.planes),
        edits=get_file(config["proofreading"]["edits"]),
    script:
        "../scripts/draw_audit.py"
