"""Every setting reruns exactly the rules that it bears on, and those after them."""

import json
import re
from contextlib import chdir
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import yaml
from safetensors.numpy import load_file, save_file
from snakemake.api import SnakemakeApi
from snakemake.settings.types import ConfigSettings, DAGSettings, OutputSettings, ResourceSettings

from benchmarks.common import make_project
from smartem_lib import snakefile
from smartem_lib.config.model import Config
from smartem_lib.config.read import merged
from smartem_lib.nets.model_file import read_card, starter_path
from smartem_lib.runs.provenance import CHANGE_NO_RESULT
from smartem_lib.store.pictures import write_image
from tests.conftest import SMALL
from tests.readers.test_wafer_maps import write_landmarks, write_magc

SWITCHED_ON = {
    "wafer": {"sections": 3},
    "imaging": {"rounds": 2},
    "restore": {"inpaint": True, "isotropic": True},
    "proofreading": {"skeletons": "some"},
}
REGIONS = {
    "multiresolution": {
        "overview_pixel_nm": 24,
        "regions": [{"name": "a", "centre_um": [0, 0], "size_um": [1, 1]}],
    }
}
CASCADE = {
    "imaging": {
        "policy": "cascade",
        "rounds": 1,
        "cascade": {"classifiers": "some", "counts": [1, 4, 12]},
    }
}
ERRNET = {"imaging": {"policy": "errnet"}}
JOBQUEUE = {"compute": {"jobqueue": "slurm"}}

TARGETS = ["all", "stitch", "sweep", "cave", "catmaid", "train", "calibrate"]
RAW = "collect_sections"
SCHEDULE = f"{RAW} try_schedules"
CREATE = "create_volumes create_extras create_homogenized create_zones montage"
# key = another value: the rules that read it [further settings that the key needs]
SETTINGS = f"""
format_version = 3:
membranes = dark: borders stitch_tiles collect_fields
not_tissue = [padding]: borders stitch_tiles
wafer.sroi = list.csv: {RAW}
wafer.landmarks = others.csv: {RAW} [MAP]
wafer.landmark_tolerance_um = 5:  [MAP]
wafer.roi = 1: {RAW} [MAP]
wafer.sections = 4: {RAW}
wafer.block_face = true: {RAW} [BLOCK]
wafer.grid = 3x3: {RAW}
wafer.overlap = 0.1: {RAW}
wafer.section_nm = 40: {SCHEDULE}
wafer.stage_calibration = [[1.1, 0], [0, 1]]: {RAW}
imaging.tile_width_px = 300: {SCHEDULE}
imaging.tile_height_px = 300: {SCHEDULE}
imaging.pixel_nm = 5: {SCHEDULE}
imaging.scan_dwell_ns = 100: {SCHEDULE} train_model
imaging.quality_ns = 900: {SCHEDULE}
imaging.rescan_dwell_ns = 900: {SCHEDULE}
imaging.rescan_rate = 0.2: {SCHEDULE}
imaging.policy = errnet: {SCHEDULE}
imaging.policy_options = {{a: 1}}: {SCHEDULE}
imaging.rounds = 3: {SCHEDULE}
imaging.round_growth = 3: {SCHEDULE}
imaging.decide_ahead = true: {SCHEDULE}
imaging.strips = 2: {SCHEDULE}
imaging.share_budget = true: {SCHEDULE}
imaging.enough_vi = 0.1: {SCHEDULE}
imaging.fusion = substitute: {SCHEDULE} [CASCADE]
imaging.max_offset_px = 3: {SCHEDULE}
imaging.padding_nm = 40: {SCHEDULE}
imaging.edge_artefact_below_ns = 0: {SCHEDULE}
imaging.decision_model = borders.safetensors: {SCHEDULE}
imaging.review_model = decision.safetensors: {SCHEDULE}
imaging.error_model = errors.safetensors: {SCHEDULE} [ERRNET]
imaging.gain_model = gain.safetensors: {SCHEDULE}
imaging.include_model = some/count_1.safetensors: {SCHEDULE}
imaging.exclude_model = some/count_1.safetensors: {SCHEDULE}
imaging.cascade.classifiers = ./some: {SCHEDULE} [CASCADE]
imaging.cascade.counts = [1, 12]: {SCHEDULE} [CASCADE]
imaging.cascade.threshold = 0.2: {SCHEDULE} [CASCADE]
imaging.cascade.carry_targets = false: {SCHEDULE} [CASCADE]
imaging.cascade.cell_nm = 80: {SCHEDULE} [CASCADE]
imaging.cascade.grab_s = 1: {SCHEDULE} [CASCADE]
imaging.cascade.expected_time = 0.5: {SCHEDULE} [CASCADE]
imaging.cascade.expected_rectangles = 5: {SCHEDULE} [CASCADE]
multiresolution.regions = [{{name: b, centre_um: [0, 0], size_um: [1, 1]}}]: {RAW} [REGIONS]
multiresolution.overview_pixel_nm = 30: {RAW} [REGIONS]
multiresolution.overview_dwell_ns = 500: {RAW} [REGIONS]
multiresolution.overview_tile_px = [300, 300]: {RAW} [REGIONS]
microscope.driver = other: {SCHEDULE}
microscope.options = {{a: 1}}:
microscope.allow_hardware = true:
microscope.host = elsewhere.invalid:
microscope.port = 1:
microscope.application_file = Si:
microscope.section_autofunctions = []: try_schedules
microscope.tile_autofunctions = [focus]: try_schedules
microscope.max_focus_change_um = 5:
microscope.stage_limits_mm = {{x: [0, 1]}}:
microscope.decision_threads = 2:
microscope.overheads.frame_s = 9: try_schedules
microscope.overheads.frame_ns_per_px = 9: try_schedules
microscope.overheads.rescan_s = 9: try_schedules
microscope.overheads.rescan_ns_per_px = 9: try_schedules
microscope.overheads.crop_ns_per_px = 9: try_schedules
microscope.overheads.stream_ns_per_point = 9: try_schedules
microscope.overheads.grab_rescans = true: try_schedules
microscope.overheads.first_decision_ms_per_um2 = 9: try_schedules
microscope.overheads.later_decision_ms_per_um2 = 1: try_schedules
microscope.overheads.move_s = 9: try_schedules
microscope.overheads.section_s = 9: try_schedules
faults.retries = 1:
faults.retry_wait_s = 1:
faults.retakes = 1:
faults.max_dose_ns = 5000:
faults.min_sharpness = 0:
faults.max_saturated = 1:
simulator.specimen = pictures: {RAW}
simulator.labels = pictures: compare_with_truth [SPECIMEN]
simulator.specimen_pixel_nm = 5: {RAW} [SPECIMEN]
simulator.seed = 1: {RAW}
simulator.noise = signal: {RAW}
simulator.noise_frames = pictures: {RAW}
simulator.noise_level = 1: {RAW}
simulator.noise_slope = 1: {RAW}
simulator.noise_floor = 1: {RAW}
simulator.contrast_halves_after = 9: {RAW}
simulator.stage_error_nm = 1: {RAW}
simulator.section_rotation_deg = 2: {RAW}
simulator.section_shift_nm = 1: {RAW}
simulator.section_warp_nm = 1: {RAW}
simulator.brightness_drift = 0: {RAW}
simulator.rescan_offset_px = [0, 0]: {SCHEDULE}
calibration.fields = 5: collect_fields
calibration.sections = [s0000]: try_schedules
calibration.dwells_ns = [50, 100, 200]: collect_fields
calibration.seed = 1: collect_fields
calibration.volume_um = [1, 1, 1]: try_schedules
calibration.days = 1: try_schedules
calibration.quality_ns = 100: try_schedules
calibration.effective_dwells_ns = [100]: try_schedules
training.labels = pictures: train_model
training.teacher = decision.safetensors: train_model
training.include_masks = pictures: train_model
training.exclude_masks = pictures: train_model
training.error_examples = list.csv: train_model
training.start_from = scratch: train_model
training.steps = 1: train_model
training.examples = 1: train_model
training.clahe = true: train_model
training.seed = 1: train_model
borders.model = decision.safetensors: borders try_schedules
borders.views = 3: borders
watershed.seed_threshold = 0.2: watershed train_model try_schedules
watershed.merge_threshold = 0.2: watershed train_model try_schedules
stitch.search = 0.2: stitch_tiles
stitch.min_confidence = 0.2: stitch_tiles
stitch.min_matched_share = 0: stitch_tiles
stitch.remove_shading = false: stitch_tiles
stitch.remove_distortion = false: stitch_tiles
align.pixel_nm = 30: thumbnails
align.mesh_nm = 900: match_sections
align.stiffness = 2: align
align.min_confidence = 0.5: match_sections
align.window_sections = 9: align
align.keep_drift = false: align
align.keep_placed = true: align
align.root = s0001: match_sections
align.bad_sections = [s0001]: match_sections seam_table
align.fold_masks = pictures: match_sections
series.corrections = [mirror]: match_sections
series.except_in = {{s0001: [mirror]}}: match_sections
series.sound_masks = pictures: judge_sections
series.order = [s0002, s0001]: borders stitch_tiles {RAW}
series.repeats = [s0001]: borders stitch_tiles
homogenize.enabled = false: export_summary stage_views
homogenize.model = homogenizer.safetensors: homogenize export_summary
agglomerate.method = axes: region_graph
agglomerate.threshold = 0.9: cluster_graph
agglomerate.model = affinities.safetensors: region_graph
agglomerate.joiner = joiner.safetensors: score_joins
synapses.enabled = false: neuron_table
synapses.model = synapses.safetensors: active_zones
synapses.partner_model = partners.safetensors: find_synapses
synapses.threshold = 0.5: find_synapses
synapses.min_volume_nm3 = 1: find_synapses
synapses.min_depth_nm = 1: find_synapses
synapses.min_per_connection = 3: connectome
proofreading.edits = edits.csv: record_placement
proofreading.skeletons = pictures: record_placement
proofreading.labels = pictures: sweep_thresholds export_summary
proofreading.skeleton_unit_nm = 9: place_skeletons
proofreading.skeleton_origin_nm = [1, 1, 1]: place_skeletons
proofreading.min_nodes = 9: agglomerate
proofreading.join_by_skeleton = false: agglomerate
restore.inpaint = false: tune_restorers export_summary
restore.defect_masks = pictures: mark_defects
restore.isotropic = false: tune_restorers export_summary
restore.ensemble = true: isotropic
restore.network = small-transformer: tune_restorers export_summary
restore.minutes = 1: tune_restorers
restore.model = isotropic.safetensors: tune_restorers export_summary
restore.inpainting_model = inpainting.safetensors: tune_restorers export_summary
export.precomputed = [fast]: export_precomputed
export.shapes = 1: export_shapes
export.shape_pixel_nm = 50: export_shapes
export.cave_chunk = [64, 1]: export_cave
compute.max_workers = 1:
compute.scheduler = elsewhere.invalid:
compute.jobqueue = pbs:
compute.jobqueue_options = {{queue: a}}:  [JOBQUEUE]
compute.gpu = true:
compute.batch_megapixels = 0.1: {RAW}
compute.block_px = 512: {CREATE}
"""
CASES = re.findall(r"^([\w.]+) = (.*):([\w ]*)(?:\[(\w+)\])?$", SETTINGS, re.MULTILINE)
FURTHER = {
    "": {},
    "REGIONS": REGIONS,
    "CASCADE": CASCADE,
    "ERRNET": ERRNET,
    "JOBQUEUE": JOBQUEUE,
    "MAP": {"wafer": {"sroi": "wafer.magc", "landmarks": "landmarks.csv"}},
    "BLOCK": {"wafer": {"sroi": "block.csv", "sections": 1}},
    "SPECIMEN": {"simulator": {"specimen": "pictures"}},
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = make_project(tmp_path_factory.mktemp("settings"), SMALL).root
    for starter in starter_path("borders").parent.glob("*.safetensors"):
        resaved(starter, folder / starter.name)
    (folder / "some").mkdir()
    for count in (1, 4, 12):
        resaved(
            starter_path("decision"),
            folder / "some" / f"count_{count}.safetensors",
            role="structure",
        )
    for z in range(3):
        write_image(folder / "pictures" / f"s000{z}.png", np.zeros((64, 64), np.uint8))
    (folder / "list.csv").write_text("x_mm,y_mm\n1,1\n2,2\n3,3\n")
    (folder / "block.csv").write_text("name,x_mm,y_mm\nblock,1,1\n")
    write_magc(folder / "wafer.magc")
    write_landmarks(folder / "landmarks.csv")
    write_landmarks(folder / "others.csv", shift_um=5)
    (folder / "edits.csv").write_text("action,x1,y1,z1,x2,y2,z2\n")
    return folder


def resaved(source, path, **changes):
    card = read_card(source).model_copy(update={"trained_on": "other tissue", **changes})
    save_file(load_file(source), path, {"card": card.model_dump_json()})


@cache
def job_graph(folder, values):
    """For each job of all the targets: its params, its inputs and their jobs."""
    with SnakemakeApi(OutputSettings(dryrun=True)) as api, chdir(folder):
        settings = ConfigSettings(config=json.loads(values))
        workflow = api.workflow(ResourceSettings(cores=1), settings, snakefile=Path(snakefile()))
        workflow.dag(DAGSettings(targets=TARGETS))
        # Snakemake has no public way to the params of a job that has not run.
        engine = workflow._workflow
        engine._prepare_dag(forceall=False, ignore_incomplete=True, lock_warn_only=True)
        engine._build_dag()

        def key(job):
            return job.rule.name.replace("acquire_", "collect_"), *job.wildcards

        return {
            key(job): (repr(job.params), set(job.input), set(map(key, needs)))
            for job, needs in engine.dag._dependencies.items()
            if job.output
        }


def rules_after(jobs, first):
    due = set(first)
    while more := {job for job, (_, _, needs) in jobs.items() if needs & due} - due:
        due |= more
    return {job[0] for job in due}


def keys_of(values, prefix=""):
    for key, value in values.items():
        yield from (
            keys_of(value, f"{prefix}{key}.")
            if value and isinstance(value, dict)
            else [prefix + key]
        )


def test_no_key_is_left_out():
    assert [case[0] for case in CASES] == list(keys_of(Config().model_dump()))


@pytest.mark.parametrize(
    ("key", "value", "readers", "further"), CASES, ids=[case[0] for case in CASES]
)
def test_a_key_reruns_exactly_its_rules_and_those_after_them(folder, key, value, readers, further):
    change = yaml.safe_load(value)
    for part in reversed(key.split(".")):
        change = {part: change}
    values = merged(SWITCHED_ON, FURTHER[further])
    before, after = (job_graph(folder, json.dumps(v)) for v in (values, merged(values, change)))
    changed = [job for job in after if job not in before or after[job][:2] != before[job][:2]]
    if key.split(".")[0] not in ("format_version", *CHANGE_NO_RESULT):
        readers += " export_report"
    expected = [job for job in after if job[0] in readers.split()]
    assert rules_after(after, changed) == rules_after(after, expected)
