# A stack that was imported with --aligned. These rules take the place of ours, as a lab's would.

if IS_ALIGNED:

    ruleorder: keep_tiles > stitch_tiles
    ruleorder: keep_sections > align

    rule keep_tiles:
        """Leave each section as it is, and measure its brightness."""
        input:
            manifest=output_of.collect_sections.manifest,
        output:
            stitched=directory("results/work/stitched/{batch}"),
            seams="results/work/seams/{batch}.parquet",
        log:
            "results/logs/keep_tiles/{batch}.log",
        conda:
            "../envs/smartem.yaml"
        threads: get_threads
        resources:
            **request(ns_per_px=40),
        params:
            sections=get_sections(ALL),
            mask=get_given("mask"),
        script:
            "../scripts/keep_tiles.py"

    rule keep_sections:
        """Leave the sections where they lie, and list what is spoiled in them."""
        input:
            stitched=gather(output_of.stitch_tiles.stitched),
            measured=only_if(IS_JUDGED, gather(output_of.judge_sections.measured)),
            judged=only_if(IS_JUDGED, gather(output_of.judge_sections.findings)),
        output:
            alignment=directory("results/work/alignment"),
            frame="results/work/frame.json",
            quality="results/qc/alignment.csv",
        log:
            "results/logs/keep_sections.log",
        conda:
            "../envs/smartem.yaml"
        resources:
            **request(serial_ns_per_px=0.2),
        params:
            sections=get_sections(USABLE),
            depth=len(plan.entries),
        script:
            "../scripts/keep_sections.py"

    rule keep_images:
        """Store the imported images voxel for voxel. The analysis reads a levelled copy."""
        input:
            manifests=gather(output_of.collect_sections.manifest, ALL),
            like=output_of.create_volumes.fused,
        output:
            inventory="results/volumes/fused.ome.zarr/inventory/z0000.json",
            metadata="results/volumes/fused.ome.zarr/zarr.json",
        log:
            "results/logs/keep_images.log",
        conda:
            "../envs/smartem.yaml"
        threads: get_threads
        resources:
            **request(ns_per_px=30),
        params:
            sections=get_sections(ALL),
        script:
            "../scripts/keep_images.py"


if "borders" in GIVEN:

    ruleorder: given_borders > borders

    rule given_borders:
        """Take the borders from the imported maps."""
        input:
            manifest=output_of.collect_sections.manifest,
        output:
            borders=directory("results/work/borders/{batch}"),
        log:
            "results/logs/given_borders/{batch}.log",
        conda:
            "../envs/smartem.yaml"
        threads: get_threads
        resources:
            **request(ns_per_px=30),
        params:
            sections=get_sections(FINE),
            given=get_given("borders"),
        script:
            "../scripts/given_borders.py"


if "segmentation" in GIVEN:

    ruleorder: given_segments > watershed
    ruleorder: given_neurons > cluster_graph

    rule given_segments:
        """Take the 2D segments from the imported neurons."""
        input:
            manifest=output_of.collect_sections.manifest,
        output:
            segments=directory("results/work/segments/{batch}"),
        log:
            "results/logs/given_segments/{batch}.log",
        conda:
            "../envs/smartem.yaml"
        threads: get_threads
        resources:
            **request(ns_per_px=30),
        params:
            sections=get_sections(FINE),
            given=get_given("segmentation"),
        script:
            "../scripts/given_segments.py"

    rule given_neurons:
        """Give each supervoxel the id of the imported neuron that it lies in."""
        input:
            supervoxels=gather(output_of.render.supervoxels),
        output:
            clusters="results/graph/clusters.parquet",
        log:
            "results/logs/given_neurons.log",
        conda:
            "../envs/smartem.yaml"
        threads: get_threads
        resources:
            **request(ns_per_px=30),
        params:
            planes=of_job(Scope.planes),
            given=get_given("segmentation"),
        script:
            "../scripts/given_neurons.py"
