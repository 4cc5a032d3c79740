"""Each error names its place, and the remedy that fits."""

import os
import shlex
import shutil
import subprocess

import numpy as np
import pytest

from smartem_lib.store.pictures import write_image
from tests.conftest import COMMAND, run_workflow, typed


@pytest.fixture
def imported(tmp_path, smartem, tissue):
    for z in range(2):
        write_image(tmp_path / "stack" / f"{z}.png", tissue.image.astype(np.uint8))
    smartem("import", tmp_path / "stack", tmp_path / "project", "--pixel-nm", 6)
    return tmp_path / "project"


def test_read_only_results_are_named_before_the_beam_moves(small_project):
    project = small_project()
    project.results.mkdir(0o555)
    # Permissions bind root only once it has given up that privilege.
    as_user = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    if as_user and not shutil.which("setpriv"):
        pytest.skip("needs setpriv, or a user other than root")
    done = subprocess.run([*as_user, *COMMAND, "run", project.root], capture_output=True, text=True)
    assert done.returncode and "Traceback" not in done.stderr
    assert f"error: {project.results}" in done.stderr
    assert not list(project.raw.glob("*/*.tif"))


def test_a_half_imported_project_is_told_to_import_again(imported, smartem):
    (imported / "config.yaml").unlink()
    refusal = run_workflow(imported, fails=True)
    assert "smartem import" in refusal and "smartem init" not in refusal
    smartem("import", imported.parent / "stack", imported, "--pixel-nm", 6)


def test_a_damaged_imported_tile_is_told_to_be_imported_again(imported, smartem):
    tile = imported / "raw" / "1" / "r000_c000.tif"
    tile.write_bytes(tile.read_bytes()[:999])
    for refusal in (
        smartem("verify", imported, fails=True),
        run_workflow(imported, "--until", "borders", fails=True),
    ):
        assert "raw/1/r000_c000.tif" in refusal
        assert "import its source again" in refusal and "retake" not in refusal
    smartem("import", imported.parent / "stack", imported.parent / "again", "--pixel-nm", 6)
    shutil.copy(imported.parent / "again" / tile.relative_to(imported), tile)
    smartem("verify", imported)


def test_an_empty_config_is_named(small_project):
    project = small_project()
    (project.root / "config.yaml").write_text("")
    output = typed("snakemake", "--cores", 1, cwd=project.root, fails=True)
    assert "config.yaml: is empty" in output and "Traceback" not in output


def test_the_next_step_can_be_pasted_and_the_config_is_short(tmp_path, smartem):
    folder = tmp_path / "Ann's wafer (2)"
    hint = smartem("init", folder).partition("then ")[2]
    assert shlex.split(hint) == ["smartem", "run", str(folder)]
    assert len((folder / "config.yaml").read_text().splitlines()) < 40


def test_an_endless_list_of_sections_is_refused_for_its_size(tmp_path, smartem):
    (tmp_path / "list.csv").write_text("x_mm,y_mm\n" + "1,2\n" * 1_400_000 + "not a row")
    refusal = smartem("init", tmp_path / "wafer", "--sroi", tmp_path / "list.csv", fails=True)
    assert "list.csv, line 100002: is past the limit" in refusal
