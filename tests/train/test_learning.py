import json
import pickle

import cc3d
import h5py
import numpy as np
import pandas as pd
import pytest
import torch

from benchmarks.common import edit_config
from smartem_lib import SmartEMError
from smartem_lib.config.read import build_config
from smartem_lib.core.geometry import Box
from smartem_lib.nets.model import Model
from smartem_lib.nets.model_file import read_card, starter_path
from smartem_lib.nets.reference import ReferenceUNet
from smartem_lib.nets.slabs import predict_stack
from smartem_lib.nets.torch_io import load_network, save_network
from smartem_lib.nets.unet import UNet
from smartem_lib.planning.calibrate import CalibrationAims, Calibrator, candidate_trials
from smartem_lib.planning.speedup import UniformCurve, compare
from smartem_lib.readers.images import Page
from smartem_lib.simulate.noise import add_noise, record
from smartem_lib.simulate.phantom import Phantom
from smartem_lib.store.fields import field_refs
from smartem_lib.store.pictures import write_image
from smartem_lib.store.raw import CALIBRATION, RawStore
from smartem_lib.train.loop import Schedule, fit
from smartem_lib.train.objectives import PixelClassification
from smartem_lib.train.stacks import TrainingStack
from tests.conftest import digests, run_workflow


@pytest.mark.parametrize("averaged", [False, True])
def test_training_learns_and_resumes_exactly(tmp_path, averaged):
    def train(checkpoint, examples):
        def sample(rng):
            examples.pop()
            planes = rng.normal(size=(1, 16, 16)).astype(np.float32)
            return planes, (planes > 0).astype(np.float32)

        torch.manual_seed(0)
        return fit(
            PixelClassification(UNet(1, 1, (16, 16), 2, 0)),
            sample,
            Schedule(120, 2, 0.01),
            checkpoint,
            averaged,
        )

    whole = train(tmp_path / "whole", [0] * 240)
    with pytest.raises(IndexError):
        train(tmp_path / "broken", [0] * 215)
    assert train(tmp_path / "broken", [0] * 40) == whole
    assert whole[-1]["cross-entropy"] < whole[0]["cross-entropy"] * 0.7


def test_onnx_agrees_with_torch_and_blocks_with_the_whole(tmp_path, monkeypatch):
    planes = np.random.default_rng(0).normal(0.5, 1, (2, 544, 320)).astype(np.float32)
    network, in_floats = load_network(starter_path("decision")), tmp_path / "floats.safetensors"
    save_network(in_floats, network, read_card(starter_path("decision")))
    model = Model(in_floats, "borders")
    expected = network(torch.from_numpy(planes[None]))[0].detach().numpy()
    assert np.abs(model(planes) - expected).max() < 1e-3
    monkeypatch.setattr("smartem_lib.nets.model._BLOCK_PX", 256)
    assert np.abs(model(planes) - expected).max() < 0.01
    assert model(planes[:, :5, :33]).shape == (2, 5, 33)


def test_reference_checkpoints_load(tmp_path, smartem):
    unet = ReferenceUNet().eval()
    weights = unet.state_dict()
    assert (len(weights), sum(p.numel() for p in unet.parameters())) == (118, 31_036_546)
    assert weights["down2.ncbr.layers.1.conv1.weight"].shape == (256, 256, 3, 3)
    assert weights["up1.upconv.weight"].shape == (1024, 512, 2, 2)
    torch.save(weights, tmp_path / "net.pth")
    smartem(
        "import-model",
        tmp_path / "net.pth",
        "--role",
        "errors",
        "--out",
        tmp_path / "errors.safetensors",
    )
    image = (np.random.default_rng(0).integers(256, size=(1, 32, 48)) / 256).astype(np.float32)
    for model, seen in (
        (Model(tmp_path / "net.pth", "borders"), image),
        (Model(tmp_path / "errors.safetensors", "errors"), np.floor(image * 255) / 255),
    ):
        expected = unet(torch.from_numpy(seen[None])).softmax(1)[0, 1].detach().numpy()
        logits = model(image.repeat(model.card.architecture["inputs"], 0))[0]
        assert 1 / (1 + np.exp(-logits)) == pytest.approx(expected, abs=1e-5)


def test_a_checkpoint_with_code_is_refused_unrun(tmp_path):
    class Payload:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    (tmp_path / "net.pth").write_bytes(pickle.dumps(Payload(), protocol=2))
    with pytest.raises(SmartEMError, match="not a bare state_dict"):
        Model(tmp_path / "net.pth", "borders")
    assert not (tmp_path / "ran").exists()


def outcomes(smart):
    """VI falls as the inverse root of dwell. `smart` maps a trial's name to its dwell and VI."""
    trials = {f"uniform {ns}": (ns, ns**-0.5) for ns in (25, 100, 400, 1000)} | smart
    rows = [
        (f"f{i}", name, ns, 1, vi * (1 + i / 10))
        for name, (ns, vi) in trials.items()
        for i in range(10)
    ]
    return pd.DataFrame(rows, columns=["scene", "trial", "effective_dwell_ns", "rescans", "vi"])


def test_the_speedup_of_a_known_curve():
    figures = compare(outcomes({"smart": (100, 625**-0.5)}), "smart")
    assert [figures["equal_vi_speedup"], *figures["equal_vi_speedup_interval"]] == pytest.approx(
        [6.25] * 3
    )
    assert (figures["wilcoxon_speedup"], figures["p_better_than_uniform"]) == (4, 2**-10)
    assert compare(outcomes({"smart": (100, 0)}), "smart")["equal_vi_dwell_ns"] == pytest.approx(
        1000
    )


def test_the_shortest_adequate_dwell_is_where_gains_stop():
    levels = np.array([3, 2, 1, 1])[:, None] + np.arange(8)
    assert UniformCurve(np.array([25, 50, 100, 200]), levels).shortest_adequate_ns() == 100


def test_calibration_prefers_smart_scans_on_the_beam_and_uniform_ones_on_the_clock():
    config = build_config(
        {"calibration": {"quality_ns": 400}, "microscope": {"overheads": {"move_s": 0}}}, "test"
    )
    question = CalibrationAims(config.calibration, config.imaging, config.microscope.overheads, 30)
    assert question.budget_ns == pytest.approx(207.36)
    trials = candidate_trials(question, config.imaging, (25, 100, 400, 1000))
    thrice_as_good = {
        t.name: (t.imaging.effective_dwell_ns, (3 * t.imaging.effective_dwell_ns) ** -0.5)
        for t in trials
    }
    answers = {
        (a["scenario"], a["clock"]): a
        for a in Calibrator.of(question, outcomes(thrice_as_good), trials).answers()
    }
    assert answers["budget", "beam"]["ns_per_px"] == pytest.approx(207.36, abs=0.1)
    assert answers["quality", "beam"]["ns_per_px"] == pytest.approx(155, abs=0.1)
    assert answers["budget", "wall"]["verdict"] == "A uniform 32 ns scan is the better choice."
    assert answers["quality", "wall"]["imaging"] == {"scan_dwell_ns": 400, "rescan_rate": 0}


@pytest.mark.parametrize("form", ["images", "hdf5"])
def test_the_references_training_data_imports_registered(tmp_path, tissue, smartem, form):
    rng, source = np.random.default_rng(0), tmp_path / ("set.h5" if form == "hdf5" else "images")
    scans = {
        ns: record(add_noise(np.roll(tissue.image, shift, 0), ns, rng))
        for ns, shift in ((50, 3), (200, -2), (1200, 0))
    }
    for dwell_ns, scan in scans.items():
        if form == "images":
            write_image(
                source / f"loc_001_dwell_{dwell_ns:05d}ns_00002_param_001_yi_1_xi_1_reg.png", scan
            )
        else:
            with h5py.File(source, "a") as file:
                file[f"loc_001/{dwell_ns}/im"] = scan
                file[f"loc_001/{dwell_ns}/mask"] = (tissue.labels == 0) * np.uint8(255)
    smartem("import", source, tmp_path / "project", "--pixel-nm", 6)
    raw = tmp_path / "project" / "raw"
    frames = dict(field_refs(RawStore(raw), RawStore(raw).read_mosaic(CALIBRATION))[0].frames())
    assert np.array_equal(frames[50], scans[50][5:])
    assert np.array_equal(frames[1200], scans[1200][2:-3])
    if form == "hdf5":
        assert np.array_equal(
            Page(tmp_path / "project/labels/field_000.tif").read_labels() == 0,
            tissue.labels[2:-3] == 0,
        )


@pytest.mark.long
def test_the_training_chain_and_calibration(small_project, smartem):
    calibration = {"fields": 2, "dwells_ns": [50, 200, 400, 1200], "effective_dwells_ns": [155]}
    project = small_project(
        calibration=calibration, training={"steps": 3, "examples": 2, "clahe": True}
    )
    run_workflow(project.root, "calibration_fields")
    scans = digests(project.raw)
    picture = Page(project.results / "calibration" / "fields" / "field_001.png").read()
    write_image(project.root / "drawn" / "field_001.png", (picture > 110).astype(np.uint8))
    edit_config(project.root, training={"labels": "drawn", "include_masks": "drawn"})
    run_workflow(project.root, "train", "calibrate", "--set-threads", "train_model=1")

    models = {path.stem: path for path in (project.root / "models").glob("*.safetensors")}
    assert len(models) == len(list((project.root / "models").glob("*.png"))) == 10
    assert read_card(models["slowem2b"]).trained_on.endswith("then 1 labelled calibration fields")
    assert read_card(models["fusedem2b"]).trained_on.endswith(
        "then 2 model-labelled calibration fields"
    )
    assert digests(project.raw) == scans
    answers = json.loads((project.results / "calibration/calibration.json").read_text())["answers"]
    assert len(answers) == 4
    assert "measured by the target `calibrate`" in smartem("plan", project.root, "--optimize")

    roles = {"decision": "decision", "gain": "gain", "include": "eminclude", "exclude": "emexclude"}
    edit_config(
        project.root, imaging={f"{role}_model": str(models[name]) for role, name in roles.items()}
    )
    assert smartem("acquire", project.root) == "8 tiles imaged.\n"
    assert "flagged    0" in smartem("status", project.root)


def test_fine_tuning_without_labels_from_the_command_line(tmp_path, tissue, smartem):
    write_image(tmp_path / "images" / "a.png", tissue.image.astype(np.uint8))
    smartem(
        "train",
        "decision",
        tmp_path / "images",
        "--pixel-nm",
        4,
        "--steps",
        2,
        "--out",
        tmp_path / "new.safetensors",
    )
    assert (
        "1 model-labelled images" in read_card(tmp_path / "new.safetensors", "borders").trained_on
    )
    assert not list(tmp_path.glob("*.checkpoint"))


def test_synapses_are_learned_from_clicked_points(tmp_path, smartem):
    tissues = [Phantom(7, 30).tissue(z, Box(0, 0, 320, 320)) for z in range(5)]
    for z, tissue in enumerate(tissues):
        write_image(tmp_path / "images" / f"{z}.png", tissue.image.clip(0, 255).astype(np.uint8))
    zones = cc3d.connected_components(np.array([tissue.presynaptic > 0 for tissue in tissues]))
    points = cc3d.statistics(zones)["centroids"][1:].round()
    np.savetxt(clicks := tmp_path / "clicks.csv", points, "%d", ",", header="z,y,x", comments="")
    out = tmp_path / "mine.safetensors"
    given = [tmp_path / "images", "--labels", clicks, "--pixel-nm", 6, "--steps", 10, "--out", out]
    assert "only `synapses`" in smartem("train", "partners", *given, fails=True)
    assert "consecutive" in smartem("train", "synapses", *given, "--scattered", fails=True)
    smartem("train", "synapses", *given)
    stack = TrainingStack.of([tissue.image for tissue in tissues], zones).scaled(0.6)
    chances = predict_stack(Model(out, "synapses"), stack.layers[0])[:, 0]
    assert chances[stack.labels > 0].mean() > 0.4 > 40 * chances[stack.labels == 0].mean()


@pytest.mark.parametrize("kind", ["affinities", "synapses", "partners", "isotropic", "inpainting"])
def test_models_of_the_aligned_volume_fine_tune(tmp_path, smartem, kind):
    for z in range(4):
        tissue = Phantom(7, 30).tissue(z, Box(0, 0, 200, 200))
        write_image(tmp_path / "images" / f"{z}.png", tissue.image.clip(0, 255).astype(np.uint8))
        write_image(tmp_path / "labels" / f"{z}.png", (tissue.labels % 3).astype(np.uint8))
    out, is_supervised = tmp_path / "mine.safetensors", kind not in ("isotropic", "inpainting")
    command = ["train", kind, tmp_path / "images", "--pixel-nm", 6, "--steps", 2, "--out", out]
    labels = ["--labels", tmp_path / "labels"]
    assert "--labels" in smartem(*command, *labels * (not is_supervised), fails=True)
    smartem(*command, *labels * is_supervised)
    card, starter = read_card(out, kind), read_card(starter_path(kind))
    assert card.trained_on.startswith(f"{starter.trained_on}; then 4 ")
    planes = np.random.default_rng(0).normal(size=(card.architecture["inputs"], 32, 32))
    ours, theirs = (Model(path, kind)(planes) for path in (out, starter_path(kind)))
    difference = np.abs(ours - theirs).mean()
    assert difference > 0
    # A synapse network's head is scaled to the classes of the new labels, which moves its output.
    if kind != "synapses":
        assert difference < 1
    tuned, start = (dict(load_network(p).named_parameters()) for p in (out, starter_path(kind)))
    changes = [(tuned[n] - start[n]).abs().max() for n in start if not n.startswith("head")]
    assert 0 < max(changes) < 0.02
