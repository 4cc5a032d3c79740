# The project's settings, and the functions that the rules use to name sections, files and needs.
# A job works on a batch, which is one large section or a few small ones, or on the whole stack.

from smartem_lib.acquire.policies import deciding_models
from smartem_lib.config.analysis import SMALL_PROJECT_PX, THIN_SECTION_NM
from smartem_lib.jobs.references import OutputNames
from smartem_lib.jobs.requests import Cost, threads_for, workers_mb
from smartem_lib.runs.provenance import provenance_of
from smartem_lib.runs.run import Run
from smartem_lib.runs.scope import Scope
from smartem_lib.train.chain import link_settings, training_chain

this_run = Run.of(workflow, config)
plan, settings = this_run.plan, this_run.project.config
config.update(settings.model_dump(mode="json"))
# `output_of.render.fused` is the file that `rules.render.output.fused` is, whichever rule writes it.
output_of = OutputNames(rules)

HAS_REGIONS = bool(plan.acquisition.overview_nm)
HAS_SYNAPSES = config["synapses"]["enabled"]
IS_HOMOGENIZED = config["homogenize"]["enabled"]
HAS_SKELETONS = bool(config["proofreading"]["skeletons"])
HAS_TRUTH = config["microscope"]["driver"] == "simulator"
BY_AFFINITIES = config["agglomerate"]["method"] == "affinities"
VOXEL_NM = (config["wafer"]["section_nm"], config["imaging"]["pixel_nm"])
PLANNED_PX = sum(entry.pixels for entry in plan.entries.values())
COPIED = settings.export.copies(PLANNED_PX)
IS_SMALL = PLANNED_PX <= SMALL_PROJECT_PX
# Once they have been asked for, they are kept up to date.
HAS_EXTRAS = IS_SMALL or this_run.project.volume_path("fast").exists()
IS_ALIGNED = plan.acquisition.given is not None
# From the side, a few sections show too little.
IS_ISOTROPIC = IS_ALIGNED and VOXEL_NM[0] <= THIN_SECTION_NM and len(plan.entries) >= 16
GIVEN = plan.acquisition.given or []
CORRECTIONS = {"corrections": plan.corrections, "except_in": config["series"]["except_in"]}
IS_JUDGED = "spoiled" in plan.corrections
# With regions, it is the overviews that are judged.
IS_MASKED = IS_JUDGED and not HAS_REGIONS
# The images that the analysis reads.
FUSED = "levelled" if IS_ALIGNED else "fused"
KEEP_PLACED = config["align"]["keep_placed"]
CHAIN = training_chain(settings.training)
TRAINING_FILES = [
    config["training"][key]
    for key in ("labels", "teacher", "include_masks", "exclude_masks", "error_examples")
]

# Which sections a job takes, of its batch or of the stack.
ALL = Scope.mosaics
FINE = Scope.fine  # All but the overviews, where there are regions.
USABLE = Scope.usable  # The fine ones that are not in align.bad_sections.
ALIGNED = Scope.reference  # Those that are matched to each other: overviews, or else the usable.
WITH_PARTNERS = Scope.with_partners  # The aligned ones, and those that they are matched to.
WITH_SIDES = Scope.with_sides  # The aligned ones, and those that they are compared with.
NEARBY = Scope.nearby  # The usable ones, and those that a 3D network sees around them.
OVERVIEWS_NEAR = Scope.overviews_near  # Those that a batch's regions are looked for in.

# Priorities. These jobs fill the cores that the long chain from stitching to the report leaves idle.
# No section is rendered while one lacks its segments, or that one would end alone on one core.
FIRST, NEXT, SOON, LATER, LAST = -1, -2, -3, -4, -5


wildcard_constraints:
    batch=r"z\d+(?:x\d+)?",
    volume="[a-z]+",
    model="|".join(CHAIN),


def get_scope():
    """The sections that this run covers. The first call begins the run."""
    return this_run.begin()


def of_job(what):
    """What a method of `Scope` gives for the job's batch, or for the stack if it has none."""
    return lambda wildcards: what(get_scope(), wildcards.get("batch"))


def gather(output, sections=USABLE, model=""):
    """That output of each job whose batch holds one of these sections.

    `model` names the network that those jobs run, if it may be a 3D one with deeper batches.
    """
    names = of_job(sections)
    return lambda wildcards: expand(output, batch=get_scope().batches(names(wildcards), model))


def only_if(condition, files):
    return files if condition else []


def get_sections(sections):
    names = of_job(sections)
    return lambda wildcards: get_scope().select(names(wildcards))


def get_planes_by_batch(sections, model=""):
    return lambda wildcards: get_scope().planes_by_batch(sections(get_scope()), model)


def keys(group, *names):
    """Just these settings of a group, so that no other one reruns the rule."""
    return {name: config[group][name] for name in names}


def get_file(configured):
    """A user's file is a param, with its digest. Its date would not show that it was replaced."""
    return lambda wildcards: plan.file(configured)


def get_model(name):
    return lambda wildcards: plan.model(name)


def get_given(name):
    """What came in with an aligned stack, if that did."""
    return lambda wildcards: plan.given.get(name)


def get_scans(wildcards):
    """How a batch is imaged. The scans themselves are compared with its manifest before a run."""
    geometry = [entry.geometry for entry in get_scope().entries(wildcards.batch)]
    return {"taken_with": plan.acquisition.settings, "geometry": geometry}


def get_scanned(wildcards):
    scope = get_scope()
    return {"raw": "raw", "z": {n: scope.imaged_z[n] for n in scope.mosaics(wildcards.batch)}}


def get_alignment(wildcards):
    """The transforms from the volume to the usable sections."""
    if HAS_REGIONS:
        return gather(output_of.place_regions.alignment)(wildcards)
    return output_of.align.alignment


def unless_placed(files):
    """With align.keep_placed, further sections change these files, but not for this batch."""
    return ancient(files) if KEEP_PLACED else files


def get_placement(sections):
    """Where a batch's tiles lie. Sections that stay placed move only if their matches change."""

    def placement(wildcards):
        is_region = HAS_REGIONS and sections is USABLE
        stack = unless_placed(output_of.align.alignment)
        matches = gather(output_of.match_sections.matches, ALIGNED)
        return {
            "stitched": gather(output_of.stitch_tiles.stitched, sections)(wildcards),
            "alignment": get_alignment(wildcards) if is_region else stack,
            "matches": matches(wildcards) if KEEP_PLACED else [],
        }

    return placement


def get_placed_with(wildcards):
    """The settings that move even the sections that stay placed."""
    if not KEEP_PLACED:
        return None
    return config["align"] | {"bad_sections": None} | config["series"] | get_grid(wildcards)


def get_grid(wildcards):
    return {
        "section_nm": config["wafer"]["section_nm"],
        "block_px": config["compute"]["block_px"],
        "fine_nm": config["imaging"]["pixel_nm"] if HAS_REGIONS else None,
    }


def get_precomputed_volume(wildcards):
    is_kept = IS_ALIGNED and wildcards.volume == "fused"
    return output_of.keep_images.inventory if is_kept else get_exported_volume(wildcards)


def get_exported_volume(wildcards):
    if wildcards.volume == "neurons":
        return output_of.export_neurons.inventory
    if wildcards.volume == "overview":
        return gather(output_of.render_overview.overview, ALIGNED)(wildcards)
    if wildcards.volume == "fast":
        return gather(output_of.render_extras.fast)(wildcards)
    return gather(getattr(output_of.render, wildcards.volume))(wildcards)


def get_earlier_models(wildcards):
    this_run.require_own(*expand(output_of.train_model, model=wildcards.model))
    return expand("models/{model}.safetensors", model=CHAIN[wildcards.model].needs)


def get_link(wildcards):
    link, training = CHAIN[wildcards.model], config["training"]
    dwell_ns = settings.imaging.scan_dwell_ns
    return link_settings(link, settings.training, dwell_ns, settings.watershed) | {
        "annotations": plan.file(link.annotations),
        "teacher": plan.file(training["teacher"] if link.needs_outside_teacher else None),
        "error_examples": plan.file(training["error_examples"] if link.kind == "errors" else None),
    }


def once_checked(files, *configured):
    """The files of a target, once the project and the user's files have been checked."""

    def checked(wildcards):
        this_run.begin()
        for path in configured:
            plan.file(path)
        return list(files)

    return checked


def get_results(wildcards):
    """All that is kept up to date. The rest of results/work is made again only if it is needed."""
    by_batch = [
        gather(output_of.collect_sections, ALL),
        gather(output_of.stitch_tiles, ALL),
        gather(output_of.render),
    ]
    files = [
        *output_of.seam_table,
        *output_of.align,
        *output_of.create_volumes,
        *output_of.record_placement,
        *output_of.score_graph,
        *output_of.chunk_graph,
        *output_of.cluster_graph,
        *output_of.agglomerate,
        *output_of.measure_neurons,
        *output_of.neuron_table,
        *output_of.rank_errors,
        *output_of.export_neurons,
        *output_of.export_shapes,
        *output_of.export_summary,
        *output_of.export_report,
        *expand(output_of.export_precomputed, volume=COPIED),
    ]
    if IS_JUDGED:
        by_batch += [gather(output_of.judge_sections.masks, ALIGNED)]
    if HAS_EXTRAS:
        by_batch += [gather(output_of.render_extras)]
        files += output_of.create_extras
    if IS_HOMOGENIZED:
        by_batch += [gather(output_of.homogenize)]
        files += output_of.create_homogenized
    if HAS_REGIONS:
        by_batch += [gather(output_of.render_overview, ALIGNED), gather(output_of.place_regions)]
        files += output_of.create_overview + output_of.region_table
    if HAS_SYNAPSES:
        by_batch += [gather(output_of.active_zones, model="synapses")]
        files += output_of.create_zones + output_of.find_synapses + output_of.connectome
    if IS_ALIGNED:
        files += output_of.keep_images
    files += only_if(BY_AFFINITIES, output_of.score_joins)
    files += only_if(HAS_SKELETONS, output_of.place_skeletons)
    files += only_if(HAS_TRUTH, output_of.compare_with_truth)
    files += only_if(settings.restore.roles, output_of.tune_restorers)
    files += only_if(settings.restore.inpaint, output_of.mark_defects + output_of.inpaint)
    files += only_if(settings.restore.isotropic, output_of.isotropic)
    for files_of in by_batch:
        files += files_of(wildcards)
    return this_run.unless_cleaned(files) + this_run.stale


def get_threads(wildcards):
    return threads_for(of_job(Scope.entries)(wildcards), settings.compute)


def get_few_threads(wildcards):
    """For a rule that does little to each pixel."""
    return threads_for(of_job(Scope.entries)(wildcards), settings.compute, is_light=True)


def request(network=False, **cost):
    """Memory and run time by the size of the job's data. One that has failed asks for more."""

    def asking(amount):
        mosaics = of_job(Scope.entries)
        return lambda wildcards, threads, attempt: attempt * amount(
            mosaics(wildcards), threads, settings.compute
        )

    asked = {"mem_mb": asking(Cost(**cost).memory_mb), "runtime": asking(Cost(**cost).minutes)}
    return asked | ({"gpu": 1} if network and config["compute"]["gpu"] else {})


def request_for_fields(minutes, with_workers=False):
    """For a job that holds all calibration fields, and its examples, in memory."""
    tile_px = config["imaging"]["tile_width_px"] * config["imaging"]["tile_height_px"]
    frames = config["calibration"]["fields"] * len(config["calibration"]["dwells_ns"])
    held_mb = 2000 + frames * tile_px * 4e-6 + 3 * config["training"]["examples"]
    return {
        "mem_mb": lambda wildcards, threads, attempt: attempt
        * round(held_mb + with_workers * workers_mb(tile_px, threads, settings.compute)),
        "runtime": lambda wildcards, attempt: attempt * round(minutes),
    }
