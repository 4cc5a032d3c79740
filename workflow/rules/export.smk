rule export_precomputed:
    """Copy a volume into Neuroglancer's own format."""
    input:
        volume=get_precomputed_volume,
    output:
        info="results/precomputed/{volume}/info",
        inventory="results/precomputed/{volume}/inventory/all.json",
    log:
        "results/logs/export_precomputed/{volume}.log",
    priority: LAST
    conda:
        "../envs/smartem.yaml"
    threads: get_few_threads
    resources:
        **request(ns_per_px=20),
    script:
        "../scripts/export_precomputed.py"


rule export_shapes:
    """Make meshes and skeletons of the named neurons and of the largest."""
    input:
        volume=rules.export_neurons.output.inventory,
        neurons=rules.measure_neurons.output.neurons,
    output:
        meshes=directory("results/precomputed/neurons/mesh"),
        meshes_info="results/precomputed/neurons/mesh/info",
        skeletons=directory("results/precomputed/neurons/skeletons"),
        skeletons_info="results/precomputed/neurons/skeletons/info",
        # Snakemake would empty these folders, and people keep files of their own in them.
        swc=update("results/skeletons/.inventory.json"),
        ply=update("results/meshes/.inventory.json"),
        lengths="results/tables/path_lengths.parquet",
        lengths_csv="results/tables/path_lengths.csv",
    log:
        "results/logs/export_shapes.log",
    conda:
        "../envs/smartem.yaml"
    threads: get_few_threads
    resources:
        **request(ns_per_px=45, bytes_per_px=0.01),
    params:
        planes=of_job(Scope.planes),
        export=keys("export", "shapes", "shape_pixel_nm"),
    script:
        "../scripts/export_shapes.py"


rule export_annotations:
    """List the neurons' properties and the synapses' sites for Neuroglancer."""
    input:
        neurons=rules.neuron_table.output.neurons,
        synapses=only_if(HAS_SYNAPSES, rules.connectome.output.synapses),
        frame=rules.create_volumes.output.fused,
    output:
        properties="results/precomputed/neurons/properties/info",
        points=only_if(HAS_SYNAPSES, directory("results/precomputed/synapses")),
    log:
        "results/logs/export_annotations.log",
    priority: LAST
    conda:
        "../envs/smartem.yaml"
    resources:
        **request(serial_ns_per_px=0.5, bytes_per_px=0.02),
    script:
        "../scripts/export_annotations.py"


rule export_catmaid:
    """Cut a volume into the tiles of a CATMAID stack."""
    input:
        volume=get_exported_volume,
    output:
        tiles=directory("results/catmaid/{volume}"),
        stack="results/catmaid/{volume}/stack.json",
    log:
        "results/logs/export_catmaid/{volume}.log",
    conda:
        "../envs/smartem.yaml"
    threads: get_threads
    resources:
        **request(ns_per_px=20),
    script:
        "../scripts/export_catmaid.py"


rule export_cave:
    """Write the files that CAVE's PyChunkedGraph ingests."""
    input:
        supervoxels=gather(rules.render.output.supervoxels),
        edges=rules.score_graph.output.edges,
        joins=only_if(BY_AFFINITIES, rules.score_joins.output.joins),
        assignment=rules.agglomerate.output.assignment,
    output:
        cave=directory("results/cave"),
        ingest="results/cave/ingest.yaml",
    log:
        "results/logs/export_cave.log",
    conda:
        "../envs/smartem.yaml"
    threads: get_threads
    resources:
        **request(ns_per_px=80, serial_ns_per_px=2, bytes_per_px=0.01, section_bytes_per_px=0.6),
    params:
        planes=of_job(Scope.planes),
        export=keys("export", "cave_chunk"),
    script:
        "../scripts/export_cave.py"


rule export_summary:
    """Write the figures of the run, and the table of its tiles."""
    input:
        manifests=gather(rules.collect_sections.output.manifest, ALL),
        seams=rules.seam_table.output.seams,
        alignment=rules.align.output.quality,
        regions=only_if(HAS_REGIONS, rules.region_table.output.regions),
        assignment=rules.agglomerate.output.assignment,
        neurons=rules.neuron_table.output.neurons,
        synapses=only_if(HAS_SYNAPSES, rules.connectome.output.synapses),
        autapses=only_if(HAS_SYNAPSES, rules.connectome.output.autapses),
        connections=only_if(HAS_SYNAPSES, rules.connectome.output.connections),
        audit=only_if(HAS_SYNAPSES, rules.draw_audit.output.estimates),
        queue=rules.rank_errors.output.queue,
        supervoxels=gather(rules.render.output.supervoxels),
        truth=only_if(HAS_TRUTH, rules.compare_with_truth.output.overlaps),
        nodes=rules.score_graph.output.supervoxels,
        clusters=only_if(HAS_SKELETONS, rules.cluster_graph.output.clusters),
        skeletons=only_if(HAS_SKELETONS, rules.place_skeletons.output.nodes),
        errors=only_if(HAS_TRUTH, rules.compare_with_truth.output.errors),
    output:
        summary=report("results/summary.json", "../report/summary.rst", category="Summary"),
        tiles="results/tables/tiles.parquet",
        tiles_csv="results/tables/tiles.csv",
    log:
        "results/logs/export_summary.log",
    conda:
        "../envs/smartem.yaml"
    resources:
        **request(serial_ns_per_px=0.5, bytes_per_px=0.02),
    params:
        sections=get_sections(ALL),
        voxel_nm=VOXEL_NM,
        labels=get_file(config["proofreading"]["labels"]),
        source=plan.acquisition.settings.get("microscope", {}).get("driver"),
        models=lambda wildcards: {name: model["sha256"] for name, model in plan.models.items()},
    script:
        "../scripts/export_summary.py"


rule stage_views:
    """Cut out one place after each stage, for the report."""
    input:
        rendered=gather(rules.render.output),
        fast=only_if(IS_SMALL, gather(rules.render_extras.output.fast)),
        homogenized=only_if(config["homogenize"]["enabled"], gather(rules.homogenize.output)),
    output:
        views="results/work/stage_views.npz.zst",
    log:
        "results/logs/stage_views.log",
    conda:
        "../envs/smartem.yaml"
    resources:
        **request(serial_ns_per_px=0.1),
    params:
        planes=of_job(Scope.planes),
    script:
        "../scripts/stage_views.py"


rule export_provenance:
    """Record the versions, settings, models and inputs that made the results."""
    input:
        manifests=gather(rules.collect_sections.output.manifest, ALL),
        # It tells what made each result, so it waits for the last ones.
        summary=rules.export_summary.output.summary,
        lengths=rules.export_shapes.output.lengths,
        properties=rules.export_annotations.output.properties,
        views=rules.stage_views.output.views,
        copies=expand(rules.export_precomputed.output.info, volume=COPIED),
        repaired=only_if(config["restore"]["inpaint"], rules.inpaint.output.repaired),
        isotropic=only_if(config["restore"]["isotropic"], rules.isotropic.output.isotropic),
    output:
        provenance=report("results/provenance.json", "../report/provenance.rst", category="Summary"),
    log:
        "results/logs/export_provenance.log",
    conda:
        "../envs/smartem.yaml"
    resources:
        **request(serial_ns_per_px=0.1),
    params:
        known=lambda wildcards: provenance_of(plan, this_run.asked.own_rules()),
        batches=lambda wildcards: sorted(get_scope().every_batch(get_scope().mosaics())),
    script:
        "../scripts/export_provenance.py"


rule export_report:
    """Draw every stage of the run in one page."""
    input:
        summary=rules.export_summary.output.summary,
        frame=rules.align.output.frame,
        stitched=gather(rules.stitch_tiles.output.stitched, ALL),
        tiles=rules.export_summary.output.tiles,
        seams=rules.seam_table.output.seams,
        alignment=rules.align.output.quality,
        regions=only_if(HAS_REGIONS, rules.region_table.output.regions),
        neurons=rules.neuron_table.output.neurons,
        synapses=only_if(HAS_SYNAPSES, rules.connectome.output.synapses),
        connections=only_if(HAS_SYNAPSES, rules.connectome.output.connections),
        path_lengths=rules.export_shapes.output.lengths,
        skeletons=rules.export_shapes.output.skeletons,
        provenance=rules.export_provenance.output.provenance,
        views=rules.stage_views.output.views,
        fused=gather(rules.render.output.fused),
        painted=rules.export_neurons.output.inventory,
        zones=only_if(HAS_SYNAPSES, gather(rules.active_zones.output, model="synapses")),
        overview=only_if(HAS_REGIONS, gather(rules.render_overview.output.overview, ALIGNED)),
        repaired=only_if(config["restore"]["inpaint"], rules.inpaint.output.repaired),
        isotropic=only_if(config["restore"]["isotropic"], rules.isotropic.output.isotropic),
    output:
        page=report("results/report.html", "../report/report.rst", category="Summary"),
        copies=update("results/qc/figures/.inventory.json"),
        figures=report(
            directory("results/work/figures"),
            "../report/figure.rst",
            category="Figures",
            patterns=["{name}.jpg"],
        ),
    log:
        "results/logs/export_report.log",
    conda:
        "../envs/smartem.yaml"
    resources:
        **request(serial_ns_per_px=0.5, bytes_per_px=0.02),
    params:
        sections=get_sections(ALL),
        wafer=plan.mosaics,
        unfinished=lambda wildcards: get_scope().unfinished,
    script:
        "../scripts/export_report.py"
