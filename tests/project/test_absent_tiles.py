"""Tiles that were committed, and whose files have gone to tape."""

import shutil

import pytest

from benchmarks.common import edit_config
from smartem_lib.core.errors import SmartEMError
from smartem_lib.operate.acquisition import acquire
from smartem_lib.operate.field_acquisition import acquire_fields
from smartem_lib.project.folder import Project
from smartem_lib.project.plan import Plan
from smartem_lib.runs.scope import Scope
from tests.conftest import run_workflow


@pytest.fixture
def project(small_project):
    project = small_project(imaging={"rescan_rate": 0})
    acquire(project)
    edit_config(project.root, wafer={"sections": 3})
    return Project.open(project.root)


def one_tile(folder):
    (folder / "r000_c001.tif").unlink()


def every_tile_and_the_journal(folder):
    for path in (*folder.glob("*.tif"), folder.parent / "journal.jsonl"):
        path.unlink()


@pytest.mark.parametrize("remove", [one_tile, every_tile_and_the_journal, shutil.rmtree])
def test_they_are_named_and_not_imaged_again(project, smartem, remove):
    remove(project.raw / "s0000")
    assert smartem("acquire", project.root) == "4 tiles imaged.\n"
    assert not (project.raw / "s0000" / "r000_c001.tif").exists()
    assert "raw/s0000/r000_c001.tif" in smartem.warnings
    assert "smartem retake DIR s0000/" in smartem.warnings
    assert "r000_c001.tif: this tile is missing" in smartem("verify", project.root, fails=True)
    assert "12 of 12" in smartem("status", project.root)


def test_the_workflow_goes_on_without_them_and_takes_them_back(project, tmp_path):
    shutil.move(project.raw / "s0000", tmp_path / "tape")
    assert "raw/s0000/r000_c000.tif" in run_workflow(project.root, "acquire", "--forceall")
    assert sorted(path.name for path in project.raw.glob("s*")) == ["s0001", "s0002"]
    shutil.move(tmp_path / "tape", project.raw / "s0000")
    assert Scope(Plan(project)).mosaics() == ["s0000", "s0001", "s0002"]


def test_a_retake_brings_a_whole_section_back_on_purpose(project, smartem):
    shutil.rmtree(project.raw / "s0000")
    assert smartem("retake", project.root, "s0000") == "4 tiles imaged.\n"
    smartem("verify", project.root)


def test_a_retake_that_was_cut_short_is_finished(project):
    project.raw_store.set_aside("s0001", "r001_c001")
    assert acquire(project) == 5


def test_an_unfinished_section_keeps_its_gap(project):
    for name in ("section.json", "r000_c000.tif", "r001_c000.tif"):
        (project.raw / "s0001" / name).unlink()
    journal = project.raw / "journal.jsonl"
    journal.write_bytes(journal.read_bytes()[:-20])  # A kill, during the last tile's line.
    assert acquire(project) == 1 + 4
    assert project.raw_store.tile_names("s0001") == {"r000_c001", "r001_c000", "r001_c001"}
    assert acquire(project) == 0


def test_their_settings_still_cannot_change(project):
    for name in ("s0000", "s0001"):
        shutil.rmtree(project.raw / name)
    with pytest.raises(SmartEMError, match="other settings"):
        acquire(Project.open(project.root, {"wafer": {"overlap": 0.1}}))


def test_calibration_fields_are_not_scanned_again_either(small_project):
    project = small_project(calibration={"fields": 2, "dwells_ns": [50, 100, 400]})
    acquire_fields(project)
    shutil.rmtree(project.raw / "_calibration")
    with pytest.raises(SmartEMError, match="field_000\\.tif: was imaged, but is missing"):
        acquire_fields(project)
    acquire_fields(Project.open(project.root, {"calibration": {"seed": 1}}))
