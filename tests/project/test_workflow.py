import json
import os
import re
import shutil
import signal
import subprocess
import time
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.common import ROOT, edit_config
from smartem_lib.project.instrument import microscope_lock
from smartem_lib.store.volume import Volume
from tests.conftest import COMMAND, PROGRAMS, counted_jobs, digests, jobs, run_workflow, typed

EXPORTS = {"export_summary", "export_report", "all"}
WIRING = {"connectome", "neuron_table", "rank_errors", *EXPORTS}
NEURONS = {
    "cluster_graph",
    "agglomerate",
    "measure_neurons",
    "export_neurons",
    "export_precomputed",
    "export_shapes",
    *WIRING,
}
GRAPH = {"region_graph", "score_graph", "chunk_graph", "score_joins", *NEURONS}


def test_a_run_gives_good_neurons(finished):
    summary = json.loads((finished.results / "summary.json").read_text())
    assert (summary["tiles"], summary["flagged_tiles"], summary["unmatched_seams"]) == (16, 0, 0)
    assert 145 < summary["effective_dwell_ns"] <= 155
    assert summary["stitch_error_px"] < 0.3
    assert summary["align_error_px"] < 1
    assert summary["vi_split_bits"] + summary["vi_merge_bits"] < 0.5
    neurons = pd.read_csv(finished.results / "tables" / "neurons.csv")
    painted = np.array([Volume(finished.volume_path("neurons")).read(z) for z in range(4)])
    assert np.bincount(painted.ravel())[1:].tolist() == neurons.voxels.tolist()
    assert len(pd.read_csv(finished.results / "qc" / "seams.csv")) == 16


def test_all_image_sets_share_their_transforms(finished):
    fast, fused, smooth, dwell = (
        Volume(finished.volume_path(name)).read(1)
        for name in ("fast", "fused", "homogenized", "dwell")
    )
    assert np.median(np.abs(fast.astype(int) - fused)[dwell == 75]) == 0
    assert np.array_equal(fast > 0, smooth > 0)
    assert np.abs(smooth.astype(int) - fused)[dwell == 875].mean() < 14


def test_a_second_run_does_nothing_and_analysis_cannot_reach_the_microscope(finished):
    assert jobs(finished.root) == jobs(finished.root, "analysis") == {}
    forced = jobs(finished.root, "analysis", "--forceall")
    assert (forced["collect_sections"], "acquire_sections" in forced) == (2, False)


def test_only_one_microscope_job_runs_at_a_time(finished):
    log = min((finished.root / ".snakemake" / "log").iterdir()).read_text()
    events = re.findall(r"(localrule|Rule:) acquire_sections", log)
    assert events == ["localrule", "Rule:"] * 2


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"agglomerate": {"threshold": 0.7}}, NEURONS),
        (
            {"watershed": {"merge_threshold": 0.4}},
            {
                "watershed",
                "render",
                "record_placement",
                "homogenize",
                "active_zones",
                "find_synapses",
                "compare_with_truth",
                "stage_views",
                *GRAPH,
            },
        ),
        ({"homogenize": {"enabled": False}}, {"stage_views", *EXPORTS}),
        ({"faults": {"retries": 1}, "compute": {"max_workers": 2}}, set()),
    ],
)
def test_a_changed_setting_reruns_its_stage_and_what_follows(finished_copy, change, expected):
    edit_config(finished_copy, **change)
    assert set(jobs(finished_copy)) == expected


def test_a_retake_reruns_its_batch_and_not_the_others(finished_copy, smartem):
    smartem("retake", finished_copy, "s0003/r000_c000")
    counts = jobs(finished_copy, "analysis")
    assert [
        counts[rule] for rule in ("borders", "watershed", "stitch_tiles", "match_sections", "align")
    ] == [1] * 5


def test_nothing_reimages_and_workers_change_no_result(finished, finished_copy):
    """After touching and forcing, results/ is rebuilt in other blocks by two Dask workers."""
    before = digests(finished_copy / "raw")
    for path in (finished_copy / "raw").rglob("*.*"):
        path.touch()
    run_workflow(finished_copy, "acquire", "--forceall")
    shutil.rmtree(finished_copy / "results")
    edit_config(
        finished_copy,
        compute={"max_workers": 2, "block_px": 512, "batch_megapixels": 16},
        homogenize={"enabled": False},
    )
    run_workflow(
        finished_copy, "--cores", "2", "--set-threads", "render=2", "--until", "export_neurons"
    )
    assert digests(finished_copy / "raw") == before
    for name, z in (("fused", 0), ("neurons", 3)):
        ours, theirs = (
            Volume(root / "results" / "volumes" / f"{name}.ome.zarr").read(z)
            for root in (finished.root, finished_copy)
        )
        assert np.mean(ours != theirs) < (1e-3 if name == "fused" else 1e-5)


def test_a_killed_run_resumes_with_plain_snakemake(small_project):
    project = small_project(wafer={"grid": "4x4"})
    running = subprocess.Popen([*COMMAND, "run", project.root, "acquire"], start_new_session=True)
    while len(list(project.raw.glob("*/r*.tif"))) < 3:
        assert running.poll() is None
        time.sleep(0.01)
    os.killpg(running.pid, signal.SIGKILL)
    running.wait()
    committed = {path: path.stat().st_mtime_ns for path in project.raw.glob("*/r*.tif")}
    assert len(committed) < 32
    typed("snakemake", "--cores", 16, "acquire", cwd=project.root)
    assert len(list(project.raw.glob("*/r*.tif"))) == 32
    assert committed == {path: path.stat().st_mtime_ns for path in committed}


def test_neurons_and_their_meshes_bridge_a_bad_section(repaired):
    neurons = Volume(repaired.volume_path("neurons"))
    assert not neurons.read(2).any()
    assert np.mean((neurons.read(1) == neurons.read(3))[neurons.read(1) > 0]) > 0.7
    assert "Marked as bad and left out: s0002" in (repaired.results / "report.html").read_text()
    swc = np.loadtxt(repaired.results / "skeletons" / "1.swc")
    assert (swc[:, 6] == -1).sum() == 1


def test_a_wafers_jobs_follow_sections_and_get_their_threads_on_a_cluster(small_project):
    imaging = {"tile_width_px": 2048, "tile_height_px": 1768}
    project = small_project(wafer={"sections": 94, "grid": "30x30"}, imaging=imaging)
    output = run_workflow(
        project.root,
        "all",
        "cave",
        "--dry-run",
        "--verbose",
        "--profile",
        project.root / "profiles" / "slurm",
    )
    assert int(re.search(r"^total +(\d+)", output, re.MULTILINE)[1]) <= 94 * 11 + 30
    assert "rule export_cave" in output
    assert 4000 < max(map(int, re.findall(r"mem_mb=(\d+)", output))) <= 64_000
    assert 60 < max(map(int, re.findall(r"runtime=(\d+)", output))) <= 24 * 60
    assert re.search(r"rule borders:\n(.+\n)+ +threads: 16", output)
    assert not project.raw.exists()


def test_a_transformer_and_an_ensemble_ask_for_more_than_the_unet(small_project):
    imaging = {"tile_width_px": 2048, "tile_height_px": 1768}
    project = small_project(wafer={"sections": 4, "grid": "10x9"}, imaging=imaging)

    def request(**restore):
        edit_config(project.root, restore={"isotropic": True, **restore})
        row = re.search(r"^isotropic .* (\d+) +(\d+)$", run_workflow(project.root, "-n"), re.M)
        return int(row[2]), int(row[1])

    minutes, memory_mb = request()
    assert request(ensemble=True)[0] > 2 * minutes
    paper_minutes, paper_mb = request(ensemble=False, network="paper-transformer")
    assert paper_minutes > 10 * minutes
    assert paper_mb > memory_mb + 2000


def test_errors_come_without_a_traceback(small_project):
    project = small_project()
    assert "holds no finished section" in run_workflow(project.root, "analysis", fails=True)
    output = run_workflow(project.root, "--config", "wafer={overlp: 0.2}", fails=True)
    assert "Did you mean wafer.overlap?" in output
    assert "Traceback" not in output
    assert not project.raw.exists()


def test_a_run_prints_the_plan_a_line_for_each_stage_and_where_the_results_are(finished):
    lines = (finished.root.parent / "output.txt").read_text().splitlines()
    assert len(lines) <= 60
    assert "4 sections, 16 tiles" in lines
    assert sum(line.startswith("borders ") for line in lines) == 1
    assert str(finished.results / "report.html") in lines[-1]


def test_a_failed_job_shows_its_one_error_and_its_log(finished_copy):
    (finished_copy / "ed{1}.csv").write_text("action,x1,y1,z1,x2,y2,z2\nmerge,9999,1,0,5,5,0\n")
    edit_config(finished_copy, proofreading={"edits": "ed{1}.csv"})
    output = run_workflow(finished_copy, "analysis", fails=True)
    (error,) = re.findall(r"^error: .*", output, re.MULTILINE)
    assert "ed{1}.csv, line 2" in error
    assert str(finished_copy / "results" / "logs" / "agglomerate.log") in output
    assert len(output.splitlines()) < 10


def test_a_terminal_gets_a_bar_for_each_stage(small_project):
    script = "import pty, sys; pty.spawn(sys.argv[1:])"
    command = ["env", "TERM=xterm", *COMMAND, "run", small_project().root, "acquire"]
    output = typed("python", "-c", script, *command)
    assert re.search(r"acquire_sections .*━.*1/1", output)


def written_at(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("*/c/*/*/*")}


def test_added_sections_leave_the_placed_ones_and_their_volumes_alone(finished_copy):
    edit_config(finished_copy, wafer={"sections": 5}, align={"keep_placed": True})
    before = written_at(finished_copy / "results" / "volumes" / "fused.ome.zarr")
    run_workflow(finished_copy, "--until", "export_neurons")
    after = written_at(finished_copy / "results" / "volumes" / "fused.ome.zarr")
    assert before.items() < after.items()
    neurons = Volume(finished_copy / "results" / "volumes" / "neurons.ome.zarr")
    assert np.mean((neurons.read(3) == neurons.read(4))[neurons.read(4) > 0]) > 0.7


def test_a_dry_run_shows_what_each_rule_asks_for_and_a_gpu_where_it_is_wanted(small_project):
    project = small_project(compute={"gpu": True})
    assert re.search(r"^render +1 +1 +\d{4} +10$", run_workflow(project.root, "-n"), re.MULTILINE)
    listed = run_workflow(project.root, "-n", "--verbose")
    with_gpu = re.findall(r"^rule (\w+):\n(?: +.+\n)*? +resources: .*gpu=1", listed, re.MULTILINE)
    assert sorted(with_gpu) == [
        "active_zones",
        "borders",
        "find_synapses",
        "homogenize",
        "region_graph",
    ]


@pytest.mark.parametrize(
    ("program", "setting"),
    [
        (["snakemake"], "agglomerate={threshold: 0.9}"),
        (["smartem", "run", "."], "agglomerate.threshold=0.9"),
    ],
)
def test_a_setting_can_be_given_for_one_run(finished, program, setting):
    output = typed(*program, "-n", "--config", setting, cwd=finished.root)
    assert set(counted_jobs(output)) == NEURONS


def test_snakemakes_report_has_captions_figures_and_tables(finished_copy):
    typed("snakemake", "--report", "all.zip", cwd=finished_copy)
    with zipfile.ZipFile(finished_copy / "all.zip") as archive:
        names = {Path(name).name for name in archive.namelist()}
        page = archive.read("all/report.html").decode()
    assert {"neurons.csv", "seams.csv", "connections.csv", "summary.json"} <= names
    assert sum(name.endswith(".jpg") for name in names) >= 10
    assert (ROOT / "workflow/report/neurons.rst").read_text()[:25] in page


def test_the_readme_shows_the_rule_graph_of_the_demo(tmp_path, smartem):
    smartem("init", tmp_path)
    graph = typed("snakemake", "--rulegraph", cwd=tmp_path)
    drawn = re.findall(r">(\w+)</text>", (ROOT / "docs" / "rules.svg").read_text())
    assert sorted(re.findall(r'label = "(\w+)"', graph)) == sorted(drawn), "run `make docs`"


@pytest.mark.parametrize(
    ("program", "number"),
    [
        (["smartem", "run", "."], signal.SIGTERM),
        (["snakemake"], signal.SIGTERM),
        (["snakemake"], signal.SIGKILL),
    ],
)
def test_a_signal_to_the_run_alone_stops_the_beam_within_a_tile(small_project, program, number):
    imaging = {"tile_width_px": 1024, "tile_height_px": 884}
    project = small_project(wafer={"sections": 1, "grid": "6x6"}, imaging=imaging)
    command = [PROGRAMS / program[0], *program[1:], "acquire", "--cores", "2"]
    with subprocess.Popen(command, cwd=project.root) as running:
        while not (before := len(list(project.raw.glob("*/r*.tif")))):
            assert running.poll() is None
            time.sleep(0.01)
        running.send_signal(number)
    with microscope_lock(project):
        # One tile may have been on its way to the disk.
        assert len(list(project.raw.glob("*/r*.tif"))) <= before + 1
