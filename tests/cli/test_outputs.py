"""No command and no rule destroys a user's file."""

import os
import resource
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import tifffile

from benchmarks.common import edit_config
from smartem_lib.export import stacks
from smartem_lib.store.pictures import write_image
from smartem_lib.store.volume import Volume
from tests.conftest import COMMAND, digests, run_workflow

WRITERS = {
    "out.csv": "transform {project} {points} --from volume --to tile --out {out}",
    "a.tif": "segment {images} --pixel-nm 6 --out {folder}",
    "a.png": "mask {images} --pixel-nm 6 --out {folder}",
    "out.h5": "export {project} fused --format hdf5 --out {out}",
    "labels.tif": "training-data {project} --box 0:1,0:9,0:9 --out {folder}",
    "drawn.png": "plan {project} --draw {out}",
    "payoff.png": "plan {project} --map {out}",
    "out.zip": "export-model borders --out {out}",
    "out.json": "fetch-skeletons http://127.0.0.1:1 --project 1 --out {out}",
    "in.safetensors": "import-model {points} --role borders --out {out}",
    "out.safetensors": "train borders {images} --pixel-nm 6 --out {out}",
    "out.tif": "isotropic {images} --factor 2 --out {out}",
    "cascade.yaml": "train-cascade {images} --labels {images} --pixel-nm 6 --out {folder}",
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("place", ["over a file", "in raw", "in raw by a link"])
def test_a_command_writes_neither_over_a_file_nor_into_raw(
    finished, tmp_path, smartem, name, place
):
    for letter in "abcdefghijklmnop":
        write_image(tmp_path / "images" / f"{letter}.png", np.eye(64, dtype=np.uint8))
    (tmp_path / "points.csv").write_text("x,y,z\n100,100,1\n")
    folder = {"over a file": tmp_path, "in raw": finished.raw / "new"}.get(place, tmp_path / "link")
    (tmp_path / "link").symlink_to(finished.raw / "s0000")
    (tmp_path / name).write_text("mine")
    paths = {"images": tmp_path / "images", "points": tmp_path / "points.csv", "folder": folder}
    paths |= {"project": finished.root, "out": folder / name}
    before = digests(finished.raw)
    error = smartem(*(word.format(**paths) for word in WRITERS[name].split()), fails=True)
    assert ("exists already" if place == "over a file" else "for scans alone") in error
    assert (tmp_path / name).read_text() == "mine"
    assert digests(finished.raw) == before


def test_the_target_train_stops_at_a_model_of_the_users_before_it_images(small_project):
    project = small_project()
    (project.root / "models").mkdir()
    (own := project.root / "models" / "homogenizer.safetensors").write_text("mine")
    assert f"{own}: is not what this target" in run_workflow(project.root, "train", fails=True)
    assert own.read_text() == "mine"
    assert not project.raw.exists()


def test_a_rerun_keeps_what_a_user_has_put_among_the_results(finished_copy):
    results = finished_copy / "results"
    own = [
        results / name
        for name in ("meshes/blender/a.obj", "skeletons/9999.swc", "qc/figures/a.jpg")
    ]
    for path in own:
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    (results / "meshes" / "1.ply").unlink()
    edit_config(finished_copy, export={"shapes": 1})
    run_workflow(finished_copy)
    assert [path.read_text() for path in own] == ["mine"] * 3
    assert {path.name for path in results.glob("skeletons/*.swc")} == {"1.swc", "9999.swc"}
    assert (results / "meshes" / "1.ply").exists()
    (results / "skeletons" / "2.swc").write_text("mine")
    edit_config(finished_copy, export={"shapes": 2})
    assert "skeletons-2" in run_workflow(finished_copy, "--until", "export_shapes")
    assert (results / "skeletons-2" / "2.swc").read_text() == "mine"


def test_transform_keeps_own_numbers_and_text(finished, tmp_path, smartem):
    (tmp_path / "in.csv").write_text("x,y,z,shift,note\n100,100,1,-5,=1+1\n90,90,0,+1.5e-3,-A1\n")
    frames = "--from", "volume", "--to", "section"
    smartem("transform", finished.root, tmp_path / "in.csv", *frames, "--out", tmp_path / "out.csv")
    table = pd.read_csv(tmp_path / "out.csv", dtype=str)
    assert table[["shift", "note"]].to_numpy().tolist() == [["-5", "'=1+1"], ["+1.5e-3", "'-A1"]]


@pytest.mark.parametrize("far", ["5000", "-900", "1e300"])
@pytest.mark.parametrize(
    ("source", "target"),
    [
        ("volume", "stage"),
        ("section", "tile"),
        ("section", "volume"),
        ("tile", "stage"),
        ("tile", "section"),
        ("stage", "volume"),
    ],
)
def test_transform_refuses_a_point_far_outside(finished, tmp_path, smartem, source, target, far):
    (tmp_path / "in.csv").write_text(
        f"section,tile,x,y,z,x_mm,y_mm\ns0000,r000_c000,{far},9,0,{far},0\n"
    )
    words = tmp_path / "in.csv", "--from", source, "--to", target, "--out", tmp_path / "out.csv"
    assert "line 2: the point lies far outside" in smartem(
        "transform", finished.root, *words, fails=True
    )


@pytest.mark.parametrize("kind", stacks.WRITERS)
def test_an_export_that_runs_out_of_space_says_so_and_leaves_nothing(finished, tmp_path, kind):
    done = subprocess.run(
        [*COMMAND, "export", finished.root, "fused", "--format", kind, "--out", tmp_path / "out"],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000)),
    )
    assert done.returncode == 1
    assert done.stderr.startswith(f"error: {tmp_path / 'out'}: cannot be written (File too large)")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_what_a_killed_command_has_begun_does_not_stay(finished, tmp_path, smartem, number):
    program = (
        "import os, sys, time, pathlib; from smartem_lib.core.outputs import new_output\n"
        "with new_output(pathlib.Path('out.h5')) as partial:\n"
        f"    partial.write_text('half'); os.kill(os.getpid(), {int(number)}); time.sleep(60)"
    )
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True)
    assert bool(os.listdir(tmp_path)) == (number == signal.SIGKILL)
    smartem("export", finished.root, "fused", "--format", "hdf5", "--out", tmp_path / "out.h5")
    assert os.listdir(tmp_path) == ["out.h5"]


def test_a_large_tiff_has_the_layout_that_imagej_reads(finished, tmp_path, smartem, monkeypatch):
    fused = Volume(finished.volume_path("fused"))[:]
    monkeypatch.setattr(stacks, "_LARGEST_PLAIN_TIFF", 2 * fused[0].size)
    smartem("export", finished.root, "fused", "--format", "tiff", "--out", tmp_path / "a.tif")
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert (tiff.is_bigtiff, len(tiff.pages), tiff.imagej_metadata["images"]) == (False, 1, 4)
        assert np.array_equal(tiff.asarray(), fused)
