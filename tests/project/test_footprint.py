"""What the analysis takes, what it leaves out, and that its savings change no result."""

import json
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.common import ROOT, make_project, montages_of
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.workers import Workers
from smartem_lib.nets.borders import image_planes, predict_borders
from smartem_lib.nets.model import Model, load_model, sigmoid
from smartem_lib.nets.model_file import starter_path
from smartem_lib.operate import footprint
from smartem_lib.operate.footprint import analysis_footprint
from smartem_lib.register.layers import render_layers
from smartem_lib.store import volume as volume_module
from smartem_lib.store.arrays import load_arrays, pack, save_arrays
from smartem_lib.store.filling import create_like
from smartem_lib.store.volume import Volume
from tests.conftest import jobs


def test_the_plan_predicts_the_bytes_and_files_of_a_run(finished, smartem):
    plan = json.loads(smartem("plan", finished.root, "--json"))
    sizes = [path.stat().st_size for path in finished.results.rglob("*") if path.is_file()]
    assert plan["results_bytes"] == pytest.approx(sum(sizes), rel=0.3)
    assert plan["results_files"] == pytest.approx(len(sizes), rel=0.3)


@pytest.mark.parametrize("other", ["AuthenticAMD avx2", "GenuineIntel avx2 avx512f", None])
def test_the_planned_core_time_follows_the_processor(finished, monkeypatch, tmp_path, other):
    def planned(traits):
        described = tmp_path / str(traits)
        if traits:
            described.write_text(traits)
        monkeypatch.setattr(footprint, "_PROCESSOR", described)
        return analysis_footprint(finished.config, finished.mosaics())["analysis_core_seconds"]

    assert 1.5 < planned(other) / planned("AuthenticAMD avx2 avx512f") < 2.2


@pytest.mark.parametrize("overlap", [0.1, 0.2])
def test_the_papers_wafer_leaves_under_a_terabyte_in_few_files(tmp_path, smartem, overlap):
    text = (ROOT / "config" / "paper.yaml").read_text()
    text = text.replace("overlap: 0.2", f"overlap: {overlap}")
    (tmp_path / "config.yaml").write_text(f"format_version: 2\n{text}")
    plan = json.loads(smartem("plan", tmp_path, "--json"))
    assert plan["results_bytes"] < 1e12
    assert plan["results_files"] < 250_000
    assert "core-hours" in smartem("plan", tmp_path)


def test_a_large_project_makes_its_extras_only_when_asked(tmp_path):
    project = make_project(tmp_path, {"wafer": {"sections": 2, "grid": "4x4"}})
    usual = jobs(project.root)
    assert ("render_extras" in usual, usual["export_precomputed"]) == (False, 1)
    asked = jobs(project.root, "extras")
    assert ("render" in asked, asked["render_extras"]) == (False, 2)


def test_blocks_that_are_rendered_in_pieces_equal_whole_ones(finished, tmp_path, monkeypatch):
    monkeypatch.setattr(volume_module, "PIECE_PX", 96)
    names = ("fused", "dwell", "borders", "supervoxels")
    wholes = {name: Volume(finished.volume_path(name)) for name in names}
    inventories = {name: tmp_path / f"{name}.ome.zarr/inventory/z0000.json" for name in names}
    for name in names:
        create_like(wholes[name], inventories[name], Workers())
    montages, work = montages_of(finished), finished.results / "work"
    first = replace(montages, mosaics=replace(montages.mosaics, z={"s0001": 1}))
    tiles = work / "borders" / "z0000", work / "segments" / "z0000"
    render_layers(first, *tiles, None, None, inventories, Workers())
    for name, whole in wholes.items():
        for level in range(whole.levels):
            pieced = Volume.of(inventories[name]).read(1, level=level)
            assert pieced.any()
            assert np.array_equal(pieced, whole.read(1, level=level)), name


@pytest.mark.parametrize("columns", [0, 150])
def test_the_network_is_spared_the_resin_and_answers_the_same(tissue, monkeypatch, columns):
    model, image = load_model(starter_path("borders"), "borders"), tissue.image.copy()
    image[:, : 640 - columns] = np.nan
    whole, seen, run = sigmoid(model(image_planes(model, image, None, 6)))[0], [0], Model._run
    monkeypatch.setattr(Model, "_run", lambda own, p: seen.append(p[0].size) or run(own, p))
    border = predict_borders(model, image, None, 6)[0]
    assert sum(seen) <= 640 * 2 * columns
    assert np.abs(border - np.where(np.isnan(image), 1, whole)).mean() < 0.001


def test_a_network_that_leaves_out_outputs_gives_the_same_first_ones():
    planes = np.random.default_rng(0).normal(size=(8, 50, 70)).astype(np.float32)
    few, every = (
        load_model(starter_path("affinities"), "affinities", n)(planes) for n in (4, None)
    )
    assert len(every) > 4
    assert np.array_equal(few, every[:4])


def test_a_packed_folder_reads_as_before_and_its_damage_is_named(tmp_path):
    paths = [save_arrays(tmp_path / "s.1" / f"{n}.npz.zst", labels=[n] * 9) for n in range(3)]
    pack(tmp_path / "s.1")
    assert [path.name for path in tmp_path.iterdir()] == ["s.1.zip"]
    assert [load_arrays(path)["labels"][0] for path in paths] == [0, 1, 2]
    packed = tmp_path / "s.1.zip"
    packed.write_bytes(packed.read_bytes()[:-30])
    with pytest.raises(SmartEMError, match=r"s\.1\.zip: is missing or damaged"):
        load_arrays(paths[0])
