"""Each benchmark still runs and prints its keys, on a few small phantom sections."""

import json
import runpy
import sys

import numpy as np
import pandas as pd
import pytest
import tifffile

from benchmarks.common import ROOT
from smartem_lib.core.geometry import Box
from smartem_lib.simulate.phantom import Phantom
from smartem_lib.store.pictures import write_image

SIDE_PX = 192
STACKS = {
    **{f"mouse-cortex/{part}": 3 for part in ("train", "validate", "test", "tune")},
    **{f"hippocampus-fibsem/{part}": 8 for part in ("train", "stack")},
    "fly-cremi": 5,
    "fly-vnc": 13,
}
# Its options, and some of the keys that it prints.
TOYS = {
    "borders": ("--networks decision --noises white --dwells-ns 75 --cores 1", "decision"),
    "cascade": ("--structures mitochondria --steps 1 --against-paper 0 --cores 1", "curves noise"),
    "connectome": ("--parts aligned", "wired_share wired_share_test synapse_f1 kind_accuracy"),
    "decision": ("--tile 128 128", "speedup_vs_reference ns_per_px default"),
    "dry_run": ("--sroi targets.csv --grid 2x2", "seconds ratio"),
    "faults": ("--faults 1", "faults"),
    "fit": ("", "rank_correlation unfit_called_fit"),
    "graph": ("--edges 5000 --sections 3 --cores 1", "memory_ratio vi_to_whole_bits"),
    "homogenizer": ("", "psnr_db gain_db"),
    "importing": ("--sections 1 --side-px 256", "time_ratio memory_ratio"),
    "isotropic": ("--factors 4 --minutes 0 --parts upsampling --cores 1", "gain_4x_db"),
    "multiresolution": ("--parts mouse", "error_overview_px"),
    "quality": ("--cores 1", "vi vi_3d_bits missed_synapses schedules"),
    "real_time": ("--side-px 256 --strips 2", "strips_2"),
    "registration": ("--parts fold", "fold"),
    "rescans": ("--parts noise --cores 1", "signal correlated"),
    "runtimes": ("--side 64 --repeats 1 --runtimes onnx_runtime", "borders affinities"),
    "scale": (
        "--grids 1 --tile 192 192 --sections 1 --depths 0 --target render",
        "core_ns_per_px grids",
    ),
    "series": ("--parts wander --depths 3", "corrected_drift_px_3"),
    "speed": (
        "--commit HEAD --sides ours --sections 1 --grid 1x1 --tile 192 192 --target stitch",
        "ours",
    ),
    "synapses": ("--parts hippocampus", "hippocampus_f1"),
    "throughput": (
        "--ties 4 --widest-um 4 --cores 1",
        "default_vs_conventional scan_engine_vs_uniform beam_idle_share false_win_rate",
    ),
    "train_affinities": ("--steps 1 --phantoms 0", "model"),
    "train_isotropic": ("--steps 1", "model"),
    "train_joiner": ("--copies 1 --bodies 1 --trees 2 --passes 2 --cores 1", "model"),
    "train_kinds": ("--steps 1 --phantoms 1 --bodies 1", "model"),
    "train_starter": (
        "--kind homogenizer --steps 1 --leave-out painted phantom cortex medulla",
        "model",
    ),
    "train_synapses": ("--steps 1 --phantoms 1 --paintings 1 --clefts DATA/clefts.npy", "model"),
}


@pytest.fixture(scope="session")
def toy_data(tmp_path_factory):
    """Laid out like the public data."""
    folder, phantom = tmp_path_factory.mktemp("data"), Phantom(3, 30)
    tissues = [phantom.tissue(z, Box.of((SIDE_PX,) * 2)) for z in range(max(STACKS.values()))]
    images = np.array([tissue.image for tissue in tissues]).clip(0, 255).astype(np.uint8)
    ids = np.array([tissue.labels for tissue in tissues])
    labels = np.unique(ids, return_inverse=True)[1].astype(np.uint16)
    masks = {
        "membranes": labels == 0,
        "synapses": np.array([tissue.presynaptic > 0 for tissue in tissues]),
        "mitochondria": images < 70,
    }
    kinds = {"images": images, "labels": labels} | {k: m * np.uint8(255) for k, m in masks.items()}
    for name, depth in STACKS.items():
        for kind, stack in kinds.items():
            for z in range(depth):
                write_image(folder / name / kind / f"{z:02d}.png", stack[z])
    fold = np.zeros_like(images[0])
    fold[:, 94:98] = 255
    for name, image in {
        "real-dwell-pairs/emdiffuse/long": images[0],
        "real-dwell-pairs/emdiffuse/short": images[0] // 2,
        "folded-section/section_0": images[0],
        "folded-section/section_1": images[1],
        "folded-section/fold_mask": fold,
    }.items():
        write_image(folder / f"{name}.png", image)
    (medulla := folder / "fly-medulla-isotropic").mkdir()
    for name, stack in (("volume", images), ("labels", labels)):
        tifffile.imwrite(medulla / f"{name}.tif", stack[:, :48, :48].repeat(9, axis=0))
    marks = [(z, 90, 90, 1, 2, 0, 1) for z in (1, 7)]
    columns = ["z", "y", "x", "pre", "post", "inhibitory", "on_spine"]
    pd.DataFrame(marks, columns=columns).to_csv(folder / "mouse-cortex/synapses.csv", index=False)
    hulls = np.ones((9, SIDE_PX // 8, SIDE_PX // 8), np.uint8)
    tifffile.imwrite(folder / "mouse-cortex/synapses_annotated.tif", hulls)
    np.save(folder / "clefts.npy", kinds["synapses"][:6])
    (folder / "targets.csv").write_text("name,x_um,y_um\ns1,0,0\n")
    return folder


def printed_by(name, words, capfd, monkeypatch):
    """As `python -m` would run it, but without importing everything again."""
    monkeypatch.setattr(sys, "argv", [name, *map(str, words)])
    monkeypatch.delitem(sys.modules, f"benchmarks.{name}", raising=False)
    runpy.run_module(f"benchmarks.{name}", run_name="__main__", alter_sys=True)
    return json.loads(capfd.readouterr().out.splitlines()[-1])


def test_no_benchmark_is_left_out():
    scripts = [path for path in ROOT.glob("benchmarks/*.py") if "__main__" in path.read_text()]
    # tests/project/test_histories.py runs that one, from a project that it has anyway.
    assert {path.stem for path in scripts} == {*TOYS, "histories"}


@pytest.mark.parametrize("name", TOYS)
def test_a_benchmark_prints_its_keys(name, toy_data, tmp_path, capfd, monkeypatch):
    if name == "speed" and not (ROOT / ".git").exists():
        pytest.skip("needs the history of the repository")
    words, keys = TOYS[name]
    monkeypatch.chdir(tmp_path)
    figures = printed_by(
        name,
        ["--data", toy_data, *words.replace("DATA", str(toy_data)).split()],
        capfd,
        monkeypatch,
    )
    assert figures.keys() >= set(keys.split())
