"""The audit's estimates, what is learned from answers, and the report's verdict."""

import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

from benchmarks.common import edit_config, table_of
from smartem_lib.cli.main import build_parser
from smartem_lib.config.analysis import Synapses
from smartem_lib.connectome.audit import Answer, answers_to_halve, estimates, in_words
from smartem_lib.core.files import packaged, read_record
from smartem_lib.nets.model_file import read_card, starter_path
from smartem_lib.nets.trees import predict_trees, with_correction
from smartem_lib.project.folder import Project
from smartem_lib.report.summary import registration_figures
from smartem_lib.report.verdict import verdict_chapter
from smartem_lib.review.proofreading import live_edits
from smartem_lib.store.pictures import write_image
from smartem_lib.store.volume import Volume
from smartem_lib.train.answers import learn_correction, learn_threshold
from tests.conftest import run_workflow

WAFER = {"listed": 100_000, "strong": 25_000, "weak": 100_000, "contact": 3_000_000}


def answers(**counts):
    return [
        Answer(key.split("_")[0], 0, key.split("_")[1], "")
        for key, n in counts.items()
        for _ in range(n)
    ]


def test_intervals_hold_the_true_shares_19_times_in_20():
    rng, held = np.random.default_rng(0), []
    for _ in range(200):
        real = rng.binomial(46, 0.8)
        wired = rng.binomial(real, 0.6)
        own = answers(
            listed_yes=real, listed_no=46 - real, wiring_yes=wired, wiring_no=real - wired
        )
        found = estimates(own, WAFER)
        held += [
            found[k]["low"] < v < found[k]["high"] for k, v in (("precision", 0.8), ("wired", 0.6))
        ]
    assert 0.92 < np.mean(held) < 0.99


def test_a_miss_counts_for_its_whole_stratum_and_a_census_leaves_no_doubt():
    some = answers(
        listed_yes=400, listed_no=100, strong_yes=400, strong_no=100, weak_no=5000, contact_no=10**5
    )
    assert estimates(some, WAFER)["recall"]["value"] == pytest.approx(0.8, abs=0.01)
    every = answers(
        listed_yes=6,
        listed_sides=2,
        listed_no=2,
        wiring_yes=4,
        wiring_no=2,
        strong_yes=2,
        strong_no=3,
    )
    found = estimates(every, {"listed": 10, "strong": 5, "weak": 0, "contact": 0})
    assert [set(found[k].values()) for k in ("precision", "wired", "recall")] == [
        {0.8},
        {0.5},
        {0.8},
    ]
    assert estimates(answers(listed_yes=2, listed_unsure=9), WAFER) == {"answers": 11, "unsure": 9}


def test_half_the_interval_takes_four_times_the_answers():
    own = answers(listed_yes=40, listed_no=10, wiring_yes=25, wiring_no=15)
    assert answers_to_halve(own, WAFER) == pytest.approx(3 * len(own), rel=0.3)
    assert (
        in_words({"low": 0.69, "value": 0.81, "high": 0.9}, "are real")
        == "about 8 in 10 are real (7 to 9)"
    )


@pytest.mark.parametrize("bias", [0, 2])
def test_a_correction_is_taken_only_if_the_joiner_was_wrong(bias):
    rng = np.random.default_rng(0)
    logits = rng.normal(0, 2, 300)
    lesson = learn_correction(expit(logits), rng.random(300) < expit(logits + bias))
    assert lesson.is_better == bool(bias)
    assert lesson.learned == pytest.approx((1, bias), abs=0.4)


def test_a_second_correction_follows_the_first(tmp_path):
    path = starter_path("joiner")
    features = {name: np.zeros(1) for name in read_card(path).architecture["features"]}
    before = logit(predict_trees(path, "joiner", features))
    for name, correction in (("once", (0.5, 1)), ("twice", (0.8, -2))):
        content = with_correction(path, correction, "answers")
        (path := tmp_path / f"{name}.safetensors").write_bytes(content)
    after = logit(predict_trees(path, "joiner", features))
    assert after == pytest.approx(0.8 * (0.5 * before + 1) - 2, abs=1e-3)


def test_the_threshold_goes_between_the_false_zones_and_the_real_ones(tmp_path):
    zones = Volume.create(tmp_path / "zones.ome.zarr", (3, 512, 512), "uint8", (50, 25), 512)
    plane, rows = np.zeros((512, 512), np.uint8), []
    for number, (y, x) in enumerate(np.ndindex(6, 6)):
        plane[80 * y + 20 : 80 * y + 26, 80 * x + 20 : 80 * x + 26] = (185, 230)[number % 2]
        rows.append((np.array([1, 80 * y + 23, 80 * x + 23]), bool(number % 2), 1.0))
    for z in range(3):
        zones.write_plane(z, plane)
    lesson = learn_threshold(
        pd.DataFrame(rows, columns=["place", "is_real", "weight"]), zones, Synapses()
    )
    assert lesson == (0.75, 36, 0.5, 0, True)


def test_adapt_learns_from_the_queue_and_a_merged_volume_gets_a_bad_verdict(
    finished, finished_copy, smartem
):
    """The proofreader says yes to every merge, so the joiner learns to merge nearly everything."""
    assert "has no proofreading" in smartem("adapt", finished_copy, fails=True)
    project = Project.open(finished_copy)
    queue = table_of(finished, "queue").query("action == 'merge'")
    scene = live_edits(project).scene
    lines = [
        ",".join(["merge", *(str(at) for voxel in scene.between(row) for at in voxel[::-1])])
        for row in queue.head(250).itertuples()
    ]
    (finished_copy / "edits.csv").write_text("\n".join(["action,x1,y1,z1,x2,y2,z2", *lines]))
    labels = np.asarray(Volume(finished.volume_path("neurons")))
    write_image(finished_copy / "labels" / "s0001.tif", labels[1])
    edit_config(finished_copy, proofreading={"edits": "edits.csv", "labels": "labels"})
    told = smartem("adapt", finished_copy)
    assert "so it is taken" in told
    assert "you have audited 0 synapses" in told
    card = read_card(*Project.open(finished_copy).models()["joiner"])
    assert (card.format_version, "proofread pairs" in card.trained_on) == (6, True)
    run_workflow(finished_copy, "analysis")
    summary = read_record(project.results / "summary.json")
    merged = np.asarray(Volume(project.volume_path("neurons")))[1]
    assert summary["vi_split_bits"] < 0.01 < 1 < summary["vi_merge_bits"], (
        "against the lab's labels"
    )
    assert len(np.unique(merged)) < len(np.unique(labels[1])) / 2
    assert '<p class="bad">Do not use this result' in (project.results / "report.html").read_text(
        "utf-8"
    )


@pytest.mark.parametrize(
    ("changes", "mark"),
    [
        ({}, "good"),
        ({"flagged_tiles": 1}, "check"),
        ({"flagged_tiles": 16}, "bad"),
        ({"unmatched_seams": 16}, "bad"),
        ({"sections": 12, "spoiled_sections": 11}, "bad"),
        ({"largest_neuron_share": 1}, "bad"),
        ({"seam_residual_px": 1.5}, "check"),
        ({"audit_precision": 0.2}, "bad"),
    ],
)
def test_the_verdict_follows_the_limits(finished, changes, mark):
    summary, provenance = (
        json.loads((finished.results / f"{n}.json").read_text()) for n in ("summary", "provenance")
    )
    alignment = pd.read_csv(finished.results / "qc" / "alignment.csv", keep_default_na=False)
    assert verdict_chapter(summary | changes, provenance, alignment, None, 0).mark == mark


def test_a_speck_does_not_make_a_section_spoiled(finished, tmp_path):
    qc, changed = finished.results / "qc", tmp_path / "alignment.csv"
    pd.read_csv(qc / "alignment.csv")[:2].assign(sound_share=[0.9999, 0.99]).to_csv(changed)
    assert registration_figures(qc / "seams.csv", changed, None)["spoiled_sections"] == 1


def test_every_command_that_a_report_can_print_is_whole():
    package = packaged("smartem_lib")
    sources = [
        *(path for path in package.glob("report/*.py") if path.stem != "calibration"),
        package / "register/findings.py",
        package / "planning/fit.py",
    ]
    commands = [
        own for path in sources for own in re.findall(r"`smartem ([^`]+)`", path.read_text("utf-8"))
    ]
    assert len(commands) > 5
    for command in commands:
        assert "DIR" not in command
        build_parser().parse_args(shlex.split(command))
