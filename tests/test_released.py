"""What earlier releases stored must go on opening. These files are never made anew."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import smartem_lib
from benchmarks.common import edit_config, table_of
from smartem_lib.config.imaging import PAPER_SCHEDULE
from smartem_lib.config.model import Config
from smartem_lib.config.read import read_config
from smartem_lib.core.files import write_record
from smartem_lib.nets.model import load_model
from smartem_lib.operate.acquisition import acquire
from smartem_lib.project.folder import Project
from smartem_lib.project.plan import Plan
from smartem_lib.project.settings_file import migrate_config
from smartem_lib.readers.images import Page
from smartem_lib.review.proofreading import anchorage_of, live_edits
from smartem_lib.runs.scope import Scope
from smartem_lib.store.volume import Volume
from smartem_lib.viewer.state import viewer_state
from tests.conftest import digests, run_workflow
from tests.connectome.test_ledger import kept_share, neurons_by_true_place

RELEASED = Path(__file__).parent / "released"
VERSION_1 = RELEASED / "v1"


def test_results_of_version_1_open():
    project = Project.open(VERSION_1)
    neurons = Volume(project.volume_path("neurons"))
    voxels = np.bincount(neurons.read_planes(range(2), neurons.box()).ravel())[1:]
    assert voxels.tolist() == table_of(project, "neurons").voxels.tolist()
    layers = viewer_state(project.results, "http://127.0.0.1:1", project.config.imaging, [])[
        "layers"
    ]
    assert [layer["name"] for layer in layers] == ["fused", "neurons", "question", "marks"]


def test_an_acquisition_of_version_1_goes_on_untouched(tmp_path, smartem):
    folder = shutil.copytree(VERSION_1, tmp_path / "old")
    before = digests(folder / "raw")
    project = Project.open(folder, {"wafer": {"sections": 3}})
    assert Scope(Plan(project)).planes() == [0, 1]
    assert acquire(project) == 1
    del before["acquisition.json"]
    assert before.items() <= digests(folder / "raw").items()
    smartem("verify", folder)


def test_an_acquisition_of_version_2_opens_and_goes_on_untouched(tmp_path, smartem):
    folder = shutil.copytree(RELEASED / "v2", tmp_path / "old")
    before = digests(folder / "raw" / "s0000+a")
    assert smartem_lib.open_project(folder).mosaics() == ["s0000+a", "s0000+overview"]
    assert acquire(Project.open(folder, {"wafer": {"sections": 2}})) == 2
    assert digests(folder / "raw" / "s0000+a") == before
    smartem("verify", folder)


def test_linked_tiles_open_and_a_lost_section_keeps_its_plane(tmp_path):
    folder = shutil.copytree(RELEASED / "linked" / "project", tmp_path / "old")
    source = RELEASED / "linked" / "source"
    write_record(folder / "raw" / "source.json", {"folder": str(source)})
    tile = smartem_lib.open_project(folder).tile("s2", "r000_c000")
    assert np.array_equal(tile.image, Page(source / "s2.png").read())
    assert Scope(Plan(Project.open(folder))).planes() == [0, 2]


def test_tiles_that_link_to_an_mrc_file_keep_their_orientation(tmp_path):
    folder = shutil.copytree(RELEASED / "linked-mrc" / "project", tmp_path / "old")
    write_record(folder / "raw" / "source.json", {"folder": str(RELEASED / "linked-mrc")})
    tile = smartem_lib.open_project(folder).tile("a", "r000_c000")
    assert np.array_equal(tile.image, Page(RELEASED / "linked-mrc" / "a.mrc").read()[::-1])


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_model_file_of_each_version_gives_the_same_answer(version):
    model = load_model(RELEASED / "models" / f"v{version}.safetensors", "borders")
    answer = model(np.sin(np.arange(512, dtype=np.float32)).reshape(2, 16, 16))
    assert model.card.format_version == version
    rounding = 0.15 if model.card.has_int8 else 1e-4
    assert answer[0, 5, 4:7] == pytest.approx([0.27998, -2.7407, -0.26667], abs=rounding)


def test_a_config_without_a_version_has_todays_defaults(tmp_path):
    (tmp_path / "config.yaml").write_text("membranes: auto")
    config = read_config(tmp_path / "config.yaml")
    assert config == Config()
    assert config.imaging == smartem_lib.Imaging.recommended()


def test_an_old_config_is_migrated_once_and_keeps_only_what_its_scans_depend_on(tmp_path):
    folder = shutil.copytree(VERSION_1, tmp_path / "old")
    before = (folder / "config.yaml").read_text()
    run_workflow(folder, "--dry-run")
    assert (folder / "config.yaml").read_text() == before
    assert "brought up to date" in run_workflow(folder, "acquire")
    assert (folder / "config.previous.yaml").read_text() == before
    config = read_config(folder / "config.yaml")
    assert config.imaging.schedule.items() >= PAPER_SCHEDULE.items()
    assert (config.series, config.agglomerate) == (Config().series, Config().agglomerate)
    assert "brought up to date" not in run_workflow(folder, "acquire")


@pytest.mark.parametrize(
    "text",
    [
        "format_version: 2\nagglomerate:\n  attach_fragments: false\n  threshold: 0.5\n",
        "agglomerate: {attach_fragments: true, threshold: 0.5}\n",
        "format_version: 2\nagglomerate: {threshold: 0.5, attach_fragments: true}\n",
    ],
)
def test_a_config_with_the_key_that_the_joiner_replaced_opens_and_loses_it(tmp_path, text):
    (path := tmp_path / "config.yaml").write_text(text)
    assert read_config(path).agglomerate.threshold == 0.5
    migrate_config(tmp_path)
    assert "attach_fragments" not in path.read_text()
    assert read_config(path).agglomerate.threshold == 0.5


@pytest.mark.long
def test_a_proofread_project_keeps_its_edits_names_and_ids_through_the_upgrade(tmp_path, smartem):
    """Its split was typed and never anchored, and the first run brings a new alignment."""
    folder = shutil.copytree(RELEASED / "0.4.1", tmp_path / "old")
    smartem("export", folder, "neurons", "--format", "tiff", "--out", tmp_path / "old.tif")
    assert live_edits(Project.open(folder)).ask("state", [])["edits"] == 2
    before = neurons_by_true_place(Project.open(folder))
    smartem("retake", folder, "s0001/r000_c001")
    edit_config(folder, wafer={"sections": 4}, align={"root": "s0003"})
    assert "left out" not in run_workflow(folder)
    after = neurons_by_true_place(project := Project.open(folder))
    assert kept_share(before, after) > 0.9
    named = table_of(project, "neurons").set_index("name").neuron
    assert named["traced"] == 3
    merge, split = anchorage_of(project).read(folder / "edits.csv", "merge", "split")
    assert np.abs(np.subtract(split.voxels, ((1, 151, 355), (1, 205, 315)))).max() > 5
    neurons = Volume(project.volume_path("neurons"))
    assert [neurons[voxel] for voxel in merge.voxels] == [4, 4]
    assert neurons[split.voxels[0]] != neurons[split.voxels[1]]
    assert (folder / "edits.csv").read_bytes() == (RELEASED / "0.4.1" / "edits.csv").read_bytes()


def test_an_aligned_stack_with_linked_tiles_and_its_labels_opens(tmp_path, smartem):
    folder = shutil.copytree(RELEASED / "aligned" / "project", tmp_path / "old")
    write_record(folder / "raw" / "source.json", {"folder": str(RELEASED / "aligned")})
    smartem("verify", folder)
    assert Plan(Project.open(folder)).given.keys() == {"segmentation"}


def test_an_imported_model_of_version_4_gives_the_same_answer():
    model = load_model(RELEASED / "models" / "v4.safetensors", "borders")
    # It takes twice the sum of 3 x 3 values from 8, and the standard grey is 135 of 255.
    assert model(np.zeros((2, 16, 16), np.float32))[0, 8, 8] == pytest.approx(
        8 - 18 * 135 / 255, abs=1e-3
    )
