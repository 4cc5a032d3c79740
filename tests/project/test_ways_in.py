"""The commands that users type, and which of them may reach the microscope."""

import shutil
import zipfile

import pytest

from benchmarks.common import ROOT, edit_config, make_project
from benchmarks.faults import fake_hardware_project, instrument_events
from smartem_lib.project.folder import Project
from tests.conftest import counted_jobs, digests, typed

INCLUDE = "import smartem_lib\n\n\ninclude: smartem_lib.snakefile()\n"
MODULE = """import smartem_lib

module smartem:
    snakefile: smartem_lib.snakefile()

use rule * from smartem{renaming}
"""


@pytest.fixture(scope="module")
def half_imaged(tmp_path_factory):
    """One of two sections is in raw/, and the driver would reach the fake microscope."""
    folder = tmp_path_factory.mktemp("half") / "wafer"
    project = fake_hardware_project(folder, {"wafer": {"sections": 1, "grid": "1x2"}})
    typed("smartem", "acquire", ".", cwd=folder)
    edit_config(folder, wafer={"sections": 2})
    return project.root


@pytest.fixture
def folder(half_imaged, tmp_path):
    return shutil.copytree(half_imaged, tmp_path / "wafer")


def dry_run(folder, words):
    return typed("snakemake", "-n", *words.split(), cwd=folder)


def test_the_rules_can_be_included(folder):
    (folder / "Snakefile").write_text(INCLUDE)
    assert {"acquire_sections", "export_report", "all"} <= set(counted_jobs(dry_run(folder, "all")))


def test_a_users_own_first_rule_stays_the_default(folder):
    mine = 'rule mine:\n    input: "results/summary.json"\n'
    (folder / "Snakefile").write_text(INCLUDE + mine)
    assert {"mine", "collect_sections"} <= set(counted_jobs(dry_run(folder, "")))


@pytest.mark.parametrize("words", ["acquire results/report.html", "stitch", "--until borders"])
def test_these_image(folder, words):
    assert "acquire_sections" in counted_jobs(dry_run(folder, words))


@pytest.mark.parametrize(
    "words",
    [
        "--forcerun borders analysis",
        "--until analysis",
        "--omit-from homogenize results/report.html",
        "results/report.html",
        "all analysis",
    ],
)
def test_these_only_analyse_and_say_so(folder, words):
    output = dry_run(folder, words)
    assert "collect_sections" in counted_jobs(output)
    assert "acquire_sections" not in output
    assert "1 planned section(s) are not imaged yet" in output


def test_each_target_images_only_its_own_kind(folder):
    jobs = counted_jobs(dry_run(folder, "calibrate results/qc/seams.csv"))
    assert {"acquire_fields", "collect_sections"} <= set(jobs)
    jobs = counted_jobs(dry_run(folder, "acquire models/gain.safetensors"))
    assert {"collect_fields", "acquire_sections"} <= set(jobs)


@pytest.mark.parametrize(("renaming", "prefix"), [("", ""), (" as em_*", "em_")])
def test_as_a_module(folder, renaming, prefix):
    (folder / "Snakefile").write_text(MODULE.format(renaming=renaming))
    assert f"{prefix}acquire_sections" in counted_jobs(dry_run(folder, ""))
    assert f"{prefix}collect_sections" in counted_jobs(dry_run(folder, f"{prefix}analysis"))


def test_a_modules_analysis_runs_and_leaves_the_microscope_alone(folder):
    override = "use rule borders from smartem as em_borders with:\n    threads: 1\n"
    mine = "rule all:\n    input: rules.em_all.input\n"
    (folder / "Snakefile").write_text(MODULE.format(renaming=" as em_*") + override + mine)
    project = Project.open(folder)
    before = digests(project.raw), instrument_events(project)
    typed("snakemake", "--cores", 16, "all", "--until", "em_borders", cwd=folder)
    (packed,) = project.results.glob("work/borders/*/*.zip")
    assert len(zipfile.ZipFile(packed).namelist()) == 2
    assert (digests(project.raw), instrument_events(project)) == before


def test_the_dry_run_of_a_wafer_is_short(tmp_path):
    make_project(tmp_path / "wafer", {"wafer": {"sections": 94, "grid": "30x30"}})
    output = dry_run(tmp_path / "wafer", "")
    assert len(output.splitlines()) <= 60
    assert "94 sections, 84,600 tiles" in output
    assert counted_jobs(output)["borders"] == 94


def test_snakemake_finds_nothing_to_lint():
    assert "good condition" in typed("snakemake", "--lint", "-s", "workflow/Snakefile", cwd=ROOT)


def test_real_sections_are_imaged_at_the_places_of_a_list(shared, tmp_path):
    (tmp_path / "list.csv").write_text("name,x_mm,y_mm\na,0,0\nb,3,0\nc,6,0\n")
    specimen = "--specimen", shared / "mouse-cortex" / "test" / "images", "--pixel-nm", 6
    typed("smartem", "init", "p", *specimen, "--sroi", "list.csv", "--sections", 1, cwd=tmp_path)
    typed("snakemake", "--cores", 16, "acquire", cwd=tmp_path / "p")
    assert len(list(tmp_path.glob("p/raw/a/r*.tif"))) == 9


def test_a_folder_that_snakemake_takes_for_a_bad_wildcard_runs_but_gets_no_dry_run(small_project):
    folder = small_project("wafer {1}", wafer={"sections": 1, "grid": "1x1"}).root
    output = typed("snakemake", "-n", cwd=folder, fails=True)
    assert "Rename the folder" in output
    assert "Traceback" not in output
    typed("snakemake", "--cores", 1, "acquire", cwd=folder)
    assert len(list(folder.glob("raw/*/r*.tif"))) == 1
