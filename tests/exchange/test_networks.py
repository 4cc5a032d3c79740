"""Networks from elsewhere, whose answers are known."""

import hashlib
import io
import warnings
import zipfile

import cv2
import numpy as np
import pytest
import torch
import yaml
from bioimageio.spec import load_description
from torch import nn

from smartem_lib.core.geometry import Box
from smartem_lib.core.levels import standardised
from smartem_lib.nets import foreign
from smartem_lib.nets.borders import predict_borders
from smartem_lib.nets.model import Model, sigmoid
from smartem_lib.nets.model_file import read_card, starter_path
from smartem_lib.segment.slabs import SlabNetwork
from smartem_lib.store.volume import Volume


class DarkLines(nn.Module):
    """Its logit of a border is 40 * (0.4 - the mean of 5 x 5 pixels)."""

    def __init__(self, prepare=lambda x: x, finish=lambda x: x, padding=2):
        super().__init__()
        self.prepare, self.finish, self.padding = prepare, finish, padding

    def forward(self, image):
        smooth = nn.functional.avg_pool2d(self.prepare(image), 5, 1, self.padding)
        return self.finish(40 * (0.4 - smooth))


def known_borders(image):
    return sigmoid(40 * (0.4 - cv2.blur(standardised(image) / np.float32(255), (5, 5))))


def as_onnx(path, network, shape=(1, 1, 96, 96), free=(2, 3)):
    axes = {"in": {n: f"side{n}" for n in free}}
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(
            network, (torch.rand(shape),), path, input_names=["in"], dynamic_axes=axes, dynamo=False
        )
    return path


def as_torchscript(path, network):
    with warnings.catch_warnings(action="ignore"):
        torch.jit.trace(network, torch.rand(1, 1, 64, 64)).save(path)
    return path


@pytest.fixture
def imported(tmp_path, smartem):
    def call(source, *options, role="borders", fails=False):
        out = tmp_path / "model.safetensors"
        said = smartem("import-model", source, "--role", role, "--out", out, *options, fails=fails)
        assert out.exists() == out.with_suffix(".png").exists() != fails
        return said if fails else out

    return call


def check_borders(path, tissue):
    image = tissue.image[:333, :401]
    border = predict_borders(Model(path, "borders"), image, None, 6)[0]
    assert np.abs(border - known_borders(image))[2:-2, 2:-2].max() < 0.02


def pair(logit):
    return torch.cat([logit / -2, logit / 2], 1)


@pytest.mark.parametrize(
    ("network", "export", "options"),
    [
        (DarkLines(), {}, []),
        (DarkLines(finish=torch.sigmoid), {"free": ()}, []),
        (DarkLines(padding=0), {}, []),
        (DarkLines(padding=0), {"free": ()}, []),
        (DarkLines(finish=pair), {}, []),
        (DarkLines(finish=lambda x: pair(-x).softmax(1)), {}, []),
        (DarkLines(finish=lambda x: x[:, 0]), {}, []),
        (DarkLines(lambda x: x.mean(1, True)), {"shape": (1, 3, 96, 96)}, []),
        (
            DarkLines(lambda x: x.permute(0, 3, 1, 2), lambda x: x.permute(0, 2, 3, 1)),
            {"shape": (1, 96, 96, 1), "free": (1, 2)},
            [],
        ),
        (DarkLines(lambda x: 1 - x), {}, ["--membranes", "bright"]),
        (DarkLines(lambda x: (x + 1) / 2), {}, ["--input-range", -1, 1]),
        (DarkLines(finish=torch.neg), {}, ["--invert"]),
        (DarkLines(finish=lambda x: torch.cat([x * 0, x, x * 9], 1)), {}, ["--channels", 1]),
    ],
)
def test_any_convention_gives_the_same_borders_in_any_windows(
    tmp_path, imported, tissue, monkeypatch, network, export, options
):
    path = imported(as_onnx(tmp_path / "a.onnx", network, **export), "--pixel-nm", 6, *options)
    check_borders(path, tissue)
    monkeypatch.setattr(foreign, "_WINDOW_VOXELS", 150**2)
    check_borders(path, tissue)


def test_torchscript_is_converted_once_and_that_is_said(tmp_path, imported, tissue, smartem):
    path = imported(as_torchscript(tmp_path / "a.pt", DarkLines()), "--pixel-nm", 6)
    assert "is TorchScript, which is a program" in smartem.warnings
    assert b"constants.pkl" not in path.read_bytes()
    check_borders(path, tissue)


def test_an_inverted_answer_draws_a_warning(tmp_path, imported, smartem):
    imported(as_onnx(tmp_path / "a.onnx", DarkLines(finish=torch.neg)), "--pixel-nm", 6)
    assert "--invert" in smartem.warnings


class Touches:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_what_cannot_be_used_is_refused_and_nothing_is_unpickled(tmp_path, imported):
    torch.save(Touches(tmp_path / "ran"), tmp_path / "whole.pt")
    (tmp_path / "text.onnx").write_text("version https://git-lfs.github.com/spec/v1")
    halved = as_onnx(tmp_path / "half.onnx", DarkLines(finish=nn.MaxPool2d(2)))
    plain = as_onnx(tmp_path / "a.onnx", DarkLines())
    for source, role, message in (
        (tmp_path / "whole.pt", "borders", "as ONNX or TorchScript"),
        (tmp_path / "text.onnx", "borders", "is not ONNX"),
        (halved, "borders", "other pixels than its input"),
        (plain, "affinities", "no affinities along z"),
    ):
        assert message in imported(source, "--pixel-nm", 6, role=role, fails=True)
    assert "Pass --pixel-nm" in imported(plain, fails=True)
    assert not (tmp_path / "ran").exists()


class Likeness(nn.Module):
    """High where a voxel is as bright as the one before it, along z, y and x."""

    def forward(self, stack):
        return torch.cat([1 - (stack - stack.roll(1, axis)).abs() for axis in (2, 3, 4)], 1)


def test_a_3d_networks_affinities_link_the_right_sections(tmp_path, imported):
    source = as_onnx(tmp_path / "a.onnx", Likeness(), (1, 1, 5, 64, 64), (3, 4))
    path = imported(source, "--pixel-nm", 6, role="affinities")
    assert read_card(path).sections == (-2, -1, 0, 1, 2)
    images = Volume.create(tmp_path / "v", (4, 200, 200), "uint8", (30, 6), 256)
    for z, grey in enumerate([200, 100, 120, 120]):
        images.write_plane(z, np.full((200, 200), grey, np.uint8))
    network = SlabNetwork(path, "affinities", [images, images], range(4))
    assert network(2, Box(50, 50, 60, 60), 4)[:, 5, 5].tolist() == [235, 155, 255, 255]


def package(tmp_path, weights, tissue, spoil=0):
    """It takes bytes with the channel last, and its description scales them."""
    network = DarkLines(lambda x: x.permute(0, 3, 1, 2))
    given = standardised(tissue.image)[None, :64, :64, None]
    expected = network(torch.tensor(given / np.float32(255))).sigmoid().numpy() + spoil
    if weights == "onnx":
        as_onnx(tmp_path / "weights", network, (1, 64, 64, 1), (1, 2))
    else:
        with warnings.catch_warnings(action="ignore"):
            torch.jit.trace(network, torch.rand(1, 64, 64, 1)).save(tmp_path / "weights")
    name = {"onnx": "weights.onnx", "torchscript": "weights.pt"}[weights]
    files = {name: (tmp_path / "weights").read_bytes(), "README.md": b"# Validation"}
    for own, array in (("in.npy", given), ("out.npy", expected)):
        np.save(buffer := io.BytesIO(), array)
        files[own] = buffer.getvalue()

    def file(name):
        return {"source": name, "sha256": hashlib.sha256(files[name]).hexdigest()}

    batch, channel = {"type": "batch"}, {"type": "channel", "channel_names": ["a"]}
    space = {"type": "space", "unit": "micrometer", "scale": 0.006}
    inputs = [space | {"id": axis, "size": {"min": 32, "step": 16}} for axis in "yx"]
    outputs = [
        space | {"id": a, "halo": 4, "size": {"tensor_id": "raw", "axis_id": a}} for a in "yx"
    ]
    description = {
        "type": "model",
        "format_version": "0.5.3",
        "name": "Dark lines",
        "description": "For a test.",
        "authors": [{"name": "smartem-workflow"}],
        "cite": [{"text": "None", "doi": "10.1234/none"}],
        "license": "MIT",
        "documentation": "README.md",
        "inputs": [
            {
                "id": "raw",
                "axes": [batch, *inputs, channel],
                "data": {"type": "uint8"},
                "test_tensor": file("in.npy"),
                "preprocessing": [
                    {"id": "ensure_dtype", "kwargs": {"dtype": "uint8"}},
                    {"id": "scale_linear", "kwargs": {"gain": 1 / 255}},
                    {"id": "ensure_dtype", "kwargs": {"dtype": "float32"}},
                ],
            }
        ],
        "outputs": [
            {
                "id": "out",
                "axes": [batch, channel, *outputs],
                "test_tensor": file("out.npy"),
                "postprocessing": [{"id": "sigmoid"}],
            }
        ],
        "weights": {
            weights: file(name)
            | ({"opset_version": 17} if weights == "onnx" else {"pytorch_version": "2.0"})
        },
    }
    with zipfile.ZipFile(tmp_path / "package.zip", "w") as archive:
        for own, content in (files | {"rdf.yaml": yaml.safe_dump(description)}).items():
            archive.writestr(own, content)
    return tmp_path / "package.zip"


@pytest.mark.parametrize("weights", ["onnx", "torchscript"])
def test_a_package_brings_its_processing_halo_and_pixel_size(tmp_path, imported, tissue, weights):
    path = imported(package(tmp_path, weights, tissue))
    assert (read_card(path).pixel_nm, read_card(path).interface.halo_px) == (6, 4)
    image = tissue.image[:333, :401]
    border = predict_borders(Model(path, "borders"), image, None, 6)[0]
    assert np.abs(border - known_borders(image))[2:-2, 2:-2].max() < 0.04


def test_a_package_that_fails_its_own_test_is_refused(tmp_path, imported, tissue):
    assert "its own test output" in imported(package(tmp_path, "onnx", tissue, 0.1), fails=True)


NETWORKS = sorted({path.stem for path in starter_path("").parent.iterdir()} - {"joiner"})


@pytest.mark.parametrize("name", NETWORKS)
def test_our_models_export_as_valid_packages(tmp_path, smartem, name):
    smartem("export-model", name, "--out", tmp_path / "ours.zip")
    summary = load_description(tmp_path / "ours.zip", perform_io_checks=True).validation_summary
    assert summary.status == "valid-format", summary.errors


def test_our_exported_borders_are_ours(tmp_path, smartem, imported, tissue):
    smartem("export-model", "borders", "--out", tmp_path / "ours.zip")
    theirs, ours = (
        predict_borders(Model(path, "borders"), tissue.image, None, 6)[0]
        for path in (imported(tmp_path / "ours.zip"), starter_path("borders"))
    )
    assert np.abs(theirs - ours).mean() < 0.02
