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
        volume=output_of.export_neurons.inventory,
        neurons=output_of.measure_neurons.neurons,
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
        supervoxels=gather(output_of.render.supervoxels),
        edges=output_of.score_graph.edges,
        joins=only_if(BY_AFFINITIES, output_of.score_joins.joins),
        assignment=output_of.agglomerate.assignment,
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
        manifests=gather(output_of.collect_sections.manifest, ALL),
        seams=output_of.seam_table.seams,
        alignment=output_of.align.quality,
        regions=only_if(HAS_REGIONS, output_of.region_table.regions),
        assignment=output_of.agglomerate.assignment,
        neurons=output_of.neuron_table.neurons,
        synapses=only_if(HAS_SYNAPSES, output_of.connectome.synapses),
        autapses=only_if(HAS_SYNAPSES, output_of.connectome.autapses),
        connections=only_if(HAS_SYNAPSES, output_of.connectome.connections),
        audit=output_of.rank_errors.estimates,
        queue=output_of.rank_errors.queue,
        supervoxels=gather(output_of.render.supervoxels),
        truth=only_if(HAS_TRUTH, output_of.compare_with_truth.overlaps),
        nodes=output_of.score_graph.supervoxels,
        clusters=only_if(HAS_SKELETONS, output_of.cluster_graph.clusters),
        skeletons=only_if(HAS_SKELETONS, output_of.place_skeletons.nodes),
        errors=only_if(HAS_TRUTH, output_of.compare_with_truth.errors),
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
        rendered=gather(output_of.render),
        fast=only_if(IS_SMALL, gather(output_of.render_extras.fast)),
        homogenized=only_if(IS_HOMOGENIZED, gather(output_of.homogenize)),
    output:
        views="results/work/stage_views.npz.zst",
    log:
        "results/logs/stage_views.log",
    priority: LATER
    conda:
        "../envs/smartem.yaml"
    resources:
        **request(serial_ns_per_px=0.1),
    params:
        planes=of_job(Scope.planes),
    script:
        "../scripts/stage_views.py"


rule export_report:
    """Record the versions, settings and inputs that made the results, and draw them in one page."""
    input:
        manifests=gather(output_of.collect_sections.manifest, ALL),
        summary=output_of.export_summary.summary,
        frame=output_of.align.frame,
        stitched=gather(output_of.stitch_tiles.stitched, ALL),
        tiles=output_of.export_summary.tiles,
        seams=output_of.seam_table.seams,
        alignment=output_of.align.quality,
        regions=only_if(HAS_REGIONS, output_of.region_table.regions),
        neurons=output_of.neuron_table.neurons,
        synapses=only_if(HAS_SYNAPSES, output_of.connectome.synapses),
        connections=only_if(HAS_SYNAPSES, output_of.connectome.connections),
        path_lengths=output_of.export_shapes.lengths,
        skeletons=output_of.export_shapes.skeletons,
        # It tells what made each result, so it waits for the last ones.
        precomputed=expand(output_of.export_precomputed.info, volume=COPIED),
        views=output_of.stage_views.views,
        fused=gather(output_of.render.fused),
        painted=output_of.export_neurons.inventory,
        zones=only_if(HAS_SYNAPSES, gather(output_of.active_zones, model="synapses")),
        overview=only_if(HAS_REGIONS, gather(output_of.render_overview.overview, ALIGNED)),
        repaired=only_if(config["restore"]["inpaint"], output_of.inpaint.repaired),
        isotropic=only_if(config["restore"]["isotropic"], output_of.isotropic.isotropic),
    output:
        provenance=report("results/provenance.json", "../report/provenance.rst", category="Summary"),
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
        known=lambda wildcards: provenance_of(plan, this_run.asked.own_rules()),
        batches=lambda wildcards: sorted(get_scope().every_batch(get_scope().mosaics())),
    script:
        "../scripts/export_report.py"
