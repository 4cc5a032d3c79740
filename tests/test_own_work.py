"""The manual's page "Use your own models and volumes", command by command."""

import json
import re
import shlex
import shutil

import numpy as np
import pandas as pd
import pytest
import tifffile
import yaml

from benchmarks.common import ROOT, edit_config, table_of
from smartem_lib import open_project, variation_of_information
from smartem_lib.core.files import file_digest
from smartem_lib.core.geometry import Box
from smartem_lib.core.levels import standardised
from smartem_lib.metrics.vi import scored_profiles
from smartem_lib.project.folder import Project
from smartem_lib.review.proofreading import live_edits
from smartem_lib.simulate.phantom import Phantom
from tests.conftest import jobs, run_workflow, typed

pytestmark = pytest.mark.xdist_group("own work")
HIGH = np.uint64(2**63 + 2**40)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own")
    tissues = [Phantom(0, 30).tissue(z, Box(0, -230, 300, 103)) for z in range(4)]
    images = np.array([standardised(tissue.image) for tissue in tissues])
    images[:, 5, 5:9] = 0
    labels = np.array([tissue.labels for tissue in tissues], np.uint64)
    labels[labels % 2 == 1] += HIGH
    labels[:, :9, :20], labels[:, -25:, :25] = 0, 2**64 - 1
    for name, stack in (("images", images), ("labels", labels)):
        tifffile.imwrite(folder / f"{name}.tif", stack, photometric="minisblack")
    script = ROOT / "examples" / "own-model" / "train_unet.py"
    assert "smartem" not in script.read_text()
    typed("python", script, "images.tif", "labels.tif", "unet.onnx", 80, cwd=folder)
    (folder / "points.csv").write_text("X;Y;Z;note\n100,5;200;1;=soma\n700;90;0;\n")
    manual = (ROOT / "docs" / "own-work.md").read_text()
    for kind, text in re.findall(r"```(\w+)\n(.*?)```", manual, re.DOTALL):
        if kind == "yaml":
            edit_config(folder / "trial", **yaml.safe_load(text))
        for line in text.splitlines() if kind == "sh" else ():
            typed(*shlex.split(line), cwd=folder)
    return folder


def test_an_aligned_stack_and_its_neurons_come_out_as_they_went_in(folder):
    images, labels = (tifffile.imread(folder / f"{name}.tif") for name in ("images", "labels"))
    project = open_project(folder / "cortex")
    assert np.array_equal(project.volume("fused")[:], images)
    assert np.array_equal(tifffile.imread(folder / "neurons.tif"), labels)
    assert np.array_equal(tifffile.imread(folder / "proofread/labels.tif"), labels[:2, :200, :200])
    ids, voxels = np.unique(labels[labels > 0], return_counts=True)
    for table in (
        project.table("neurons"),
        pd.read_csv(folder / "cortex/results/tables/neurons.csv"),
    ):
        assert sorted(zip(table.neuron, table.voxels, strict=True)) == list(
            zip(ids, voxels, strict=True)
        )
    synapses = project.table("synapses")
    assert {*synapses.pre, *synapses.post} <= {0, *ids.tolist()}
    assert synapses.post.any()
    assert (folder / "cortex" / "results" / "meshes" / f"{2**64 - 1}.ply").exists()


def test_a_labs_network_guides_the_rescans_and_segments(folder):
    results, digest = folder / "trial" / "results", file_digest(folder / "unet.safetensors")
    summary = json.loads((results / "summary.json").read_text())
    assert [summary["model_sha256"][name] for name in ("decision", "review", "borders")] == [
        digest
    ] * 3
    assert 120 < summary["effective_dwell_ns"] <= 155
    assert summary["vi_split_bits"] + summary["vi_merge_bits"] < 0.8
    truth = scored_profiles(
        np.unique(tifffile.imread(folder / "labels.tif")[1], return_inverse=True)[1]
    )
    segments = tifffile.imread(folder / "segments" / "images_0001.tif")
    assert variation_of_information(truth, segments).total < 0.4


def test_the_provenance_and_the_methods_say_what_came_in(folder):
    results = folder / "cortex" / "results"
    provenance = json.loads((results / "provenance.json").read_text())
    assert provenance["versions"]["numpy"] == np.__version__
    assert provenance["inputs"].keys() == {"sections", "segmentation"}
    assert len(provenance["inputs"]["sections"]) == 4
    assert provenance["settings"]["imaging"]["pixel_nm"] == 6
    report = (results / "report.html").read_text()
    assert "imported segmentation" in report and "FEABAS" not in report


def test_a_cleaned_project_is_up_to_date_and_takes_edits_with_ids_of_64_bits(
    folder, tmp_path, smartem
):
    copy = shutil.copytree(folder / "cortex", tmp_path / "copy")
    assert not (copy / "results" / "work" / "borders").exists()
    assert jobs(copy) == {}
    smartem("verify", copy)
    project = Project.open(copy)
    first, second, third = table_of(project, "neurons").query("neuron > @HIGH")[:3].itertuples()
    neurons = open_project(copy).volume("neurons")[:]

    def voxel(neuron, z):
        return [z, *np.argwhere(neurons[z] == neuron.neuron)[40].tolist()]

    edits = live_edits(project)
    edits.ask("split", [voxel(third, 0), voxel(third, 3)])
    merged = edits.ask("merge", [voxel(first, 0), voxel(second, 1)])["merged"]
    assert merged == [sorted([str(first.neuron), str(second.neuron)])]
    refusal = smartem("training-data", copy, "--box", ":,:,:", "--out", tmp_path / "t", fails=True)
    assert "is out of date" in refusal
    assert "render" not in run_workflow(copy, "--until", "export_neurons")
    after = open_project(copy).volume("neurons")[:]
    assert after[*voxel(first, 0)] == after[*voxel(second, 1)] == int(merged[0][0])
    assert after[*voxel(third, 0)] != after[*voxel(third, 3)]
    assert np.array_equal(after[0], edits.read(0, Box.of(after.shape[1:]), 0))

    edit_config(copy, borders={"views": 2})
    assert {"borders", "render", "export_report"} <= set(jobs(copy))
    edit_config(copy, align={"stiffness": 3})
    assert "align.stiffness has no effect" in run_workflow(copy, fails=True)


def test_points_come_back_from_the_stage(folder, smartem):
    back = folder / "back.csv"
    smartem(
        "transform",
        folder / "trial",
        folder / "on_stage.csv",
        "--from",
        "stage",
        "--to",
        "volume",
        "--out",
        back,
    )
    points = pd.read_csv(back)
    assert points[["x", "y", "z"]].to_numpy() == pytest.approx(
        np.array([[100.5, 200, 1], [700, 90, 0]]), abs=0.02
    )
    assert "=soma" in points.note[0]
