rule create_zones:
    """The empty volume of active zones."""
    input:
        rules.align.output.record,
    output:
        metadata(["zones"]),
        record="results/work/create_zones.json",
    log:
        "results/logs/create_zones.log",
    threads: 1
    resources:
        mem_mb=get_memory,
        runtime=get_runtime,
    params:
        call="register.stack:create_volumes_stage",
        volumes=["zones"],
        settings=plan.settings("wafer.section_nm", "compute.block_px"),
    script:
        STAGE


rule active_zones:
    """The probability of an active zone, from the aligned fused images."""
    input:
        rules.create_zones.output,
        get_context_records,
    output:
        record=record("zones"),
    log:
        "results/logs/zones/{batch}.log",
    threads: get_threads
    resources:
        mem_mb=get_memory,
        runtime=get_runtime,
    params:
        call="connectome.synapses:zones_stage",
        planes=get_planes,
        context=get_context,
        model=plan.model("synapses"),
    script:
        STAGE


rule find_synapses:
    """Connected active zones, and the supervoxels on their two sides."""
    input:
        records("zones", plan.usable()),
    output:
        "results/graph/synapses.parquet",
        "results/graph/sites.parquet",
        record="results/work/find_synapses.json",
    log:
        "results/logs/find_synapses.log",
    threads: get_threads
    resources:
        mem_mb=get_memory,
        runtime=get_runtime,
    params:
        call="connectome.synapses:synapses_stage",
        context=get_planes,
        model=plan.model("partners"),
        settings=plan.settings("synapses.threshold", "synapses.min_volume_nm3"),
    script:
        STAGE


rule connectome:
    """Give each synapse its two neurons, and count the connections."""
    input:
        rules.find_synapses.output.record,
        rules.agglomerate.output.record,
    output:
        multiext("results/tables/synapses", ".csv", ".parquet"),
        multiext("results/tables/connections", ".csv", ".parquet"),
        "results/tables/connectome.graphml",
        record="results/work/connectome.json",
    log:
        "results/logs/connectome.log",
    threads: 1
    resources:
        mem_mb=get_graph_memory,
        runtime=get_runtime,
    params:
        call="connectome.connections:connectome_stage",
        settings=plan.settings("synapses.min_per_connection"),
    script:
        STAGE


CONNECTOME = rules.connectome.output if settings.synapses.enabled else []
