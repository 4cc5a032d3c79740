"""Networks as torch-em, bioimage.io and other labs write them."""

import io
import warnings
import zipfile

import numpy as np
import pytest
import torch
import yaml
from torch import nn

from benchmarks.common import edit_config
from smartem_lib import open_project
from smartem_lib.cli.main import main
from smartem_lib.core.geometry import Box
from smartem_lib.core.workers import Workers
from smartem_lib.nets import foreign
from smartem_lib.nets.model_file import read_card, starter_path
from smartem_lib.segment.region_graph import measure_planes
from smartem_lib.segment.slabs import SlabNetwork
from smartem_lib.store.tables import load_table
from smartem_lib.store.volume import Volume
from tests.conftest import jobs, run_workflow
from tests.exchange.test_networks import DarkLines, Likeness, as_onnx, as_torchscript


class CroppingNet(nn.Module):
    """It cuts a skip connection to size along every axis, and then normalises it."""

    def __init__(self):
        super().__init__()
        self.first, self.last = nn.Conv2d(1, 2, 3, padding=1), nn.Conv2d(4, 1, 1)
        self.norm = nn.InstanceNorm2d(4)

    def forward(self, image):
        skip = self.first(image)
        deep = nn.functional.interpolate(nn.functional.max_pool2d(skip, 2), scale_factor=2)
        for axis in range(4):
            spare = (skip.shape[axis] - deep.shape[axis]) // 2
            skip = skip[(*[slice(None)] * axis, slice(spare, skip.shape[axis] - spare))]
        return self.last(self.norm(torch.cat([deep, skip], 1))).sigmoid()


def test_a_torchscript_net_that_exports_only_at_one_size_imports_without_a_dump(tmp_path, capfd):
    source, out = as_torchscript(tmp_path / "a.pt", CroppingNet()), tmp_path / "a.safetensors"
    words = "import-model", source, "--role", "borders", "--pixel-nm", 6, "--out", out
    assert main(list(map(str, words))) == 0
    assert "".join(capfd.readouterr()).count("\n") < 8
    assert read_card(out).interface.sizes == ((256, 0), (256, 0))


def test_a_package_of_0_4_keeps_its_range_and_the_halo_of_a_fixed_output(tmp_path, smartem):
    network, given = DarkLines(lambda x: x / 4095), np.full((1, 1, 96, 96), 200, np.float32)
    with warnings.catch_warnings(action="ignore"):
        expected = network(torch.tensor(given)).sigmoid().numpy()
    tensor = {"axes": "bcyx", "data_type": "float32", "shape": [1, 1, 96, 96]}
    description = {
        "type": "model",
        "format_version": "0.4.10",
        "name": "Dark lines",
        "description": "For a test.",
        "authors": [{"name": "smartem-workflow"}],
        "cite": [{"text": "None", "doi": "10.1234/none"}],
        "license": "MIT",
        "documentation": "README.md",
        "timestamp": "2024-01-01T00:00:00",
        "inputs": [tensor | {"name": "raw", "data_range": [0, 3000]}],
        "outputs": [
            tensor | {"name": "out", "halo": [0, 0, 8, 8], "postprocessing": [{"name": "sigmoid"}]}
        ],
        "test_inputs": ["in.npy"],
        "test_outputs": ["out.npy"],
        "weights": {"onnx": {"source": "weights.onnx", "opset_version": 17}},
    }
    with zipfile.ZipFile(tmp_path / "package.zip", "w") as archive:
        archive.write(as_onnx(tmp_path / "weights.onnx", network, free=()), "weights.onnx")
        archive.writestr("README.md", "# Validation")
        archive.writestr("rdf.yaml", yaml.safe_dump(description))
        for name, array in (("in.npy", given), ("out.npy", expected)):
            np.save(buffer := io.BytesIO(), array)
            archive.writestr(name, buffer.getvalue())
    out = tmp_path / "a.safetensors"
    smartem(
        "import-model", tmp_path / "package.zip", "--role", "borders", "--pixel-nm", 6, "--out", out
    )
    interface = read_card(out).interface
    assert (interface.black_and_white, interface.halo_px) == ((0, 3000), 8)


def test_a_users_own_model_is_packaged_with_a_licence(tmp_path, smartem):
    (own := tmp_path / "own.safetensors").write_bytes(starter_path("decision").read_bytes())
    for name, more in (("MIT", ()), ("CC-BY-4.0", ("--license", "CC-BY-4.0"))):
        smartem("export-model", own, "--out", tmp_path / f"{name}.zip", *more)
        description = yaml.safe_load(zipfile.ZipFile(tmp_path / f"{name}.zip").read("rdf.yaml"))
        assert description["license"] == name


@pytest.fixture
def deep_network(tmp_path, smartem):
    def imported(role):
        source = as_onnx(tmp_path / f"{role}.onnx", Likeness(), (1, 1, 16, 64, 64), (3, 4))
        out, more = source.with_suffix(".safetensors"), ["--channels", 0] * (role == "synapses")
        smartem("import-model", source, "--role", role, "--pixel-nm", 6, "--out", out, *more)
        return out

    return imported


def test_a_3d_network_runs_once_for_many_sections_and_gives_the_same_graph(
    tmp_path, deep_network, monkeypatch
):
    path, rng, volumes = deep_network("affinities"), np.random.default_rng(0), {}
    for name, dtype in (("fused", "uint8"), ("supervoxels", "uint64"), ("spoiled", "uint16")):
        volumes[name] = Volume.create(tmp_path / name, (30, 64, 64), dtype, (30, 6), 256)
    for z in range(30):
        volumes["fused"].write_plane(z, rng.integers(1, 255, (64, 64), np.uint8))
        volumes["supervoxels"].write_plane(z, np.full((64, 64), (z << 32) + 1, np.uint64))
    volumes["spoiled"].write_plane(29, np.eye(64, dtype=np.uint16))
    runs, run_once = [], foreign.run_once
    monkeypatch.setattr(foreign, "run_once", lambda *a: runs.append(1) or run_once(*a))
    volumes["borders"] = volumes["fused"]
    models = path, starter_path("kinds")
    measure_planes(volumes, range(30), range(30), *models, tmp_path / "out", Workers())
    # Ten sections at a time, but one by one where a spoiled one is passed over.
    assert len(runs) == 2 + 10
    network = SlabNetwork(path, "affinities", [volumes["fused"]] * 2, range(30), volumes["spoiled"])
    for z in (1, 9, 10, 19, 25):
        alone = network(z, Box(0, 0, 64, 64), 2, np.square).sum(axis=(1, 2))
        overlaps = load_table(tmp_path / "out" / f"{z}.overlaps.parquet").sort_values("step")
        assert overlaps.affinity.tolist() == alone[:z].tolist()


def test_the_jobs_of_a_3d_network_hold_all_the_sections_of_one_run(finished_copy, deep_network):
    edit_config(finished_copy, synapses={"model": str(deep_network("synapses"))})
    due = jobs(finished_copy)
    assert (due["active_zones"], "render" in due) == (1, False)
    run_workflow(finished_copy, "--until", "find_synapses")
    fused, zones = (open_project(finished_copy).volume(name)[:] for name in ("fused", "zones"))
    likeness = 255 - np.abs(fused[2].astype(int) - fused[1])
    assert np.median(np.abs(zones[2] - likeness)[fused.all(axis=0)]) <= 1
    assert "active_zones" not in jobs(finished_copy)
