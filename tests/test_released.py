"""What earlier releases stored must go on opening. These files are never made anew."""

import shutil
from pathlib import Path

import numpy as np

from smartem_lib.export.viewer import viewer_state
from smartem_lib.pipeline.acquisition import acquire
from smartem_lib.pipeline.plan import WorkPlan
from smartem_lib.pipeline.project import Project
from smartem_lib.store.tables import load_table
from smartem_lib.store.volume import Volume
from tests.conftest import digests

VERSION_1 = Path(__file__).parent / "released" / "v1"


def test_results_of_version_1_open():
    project = Project.open(VERSION_1)
    neurons = Volume(project.volume("neurons"))
    voxels = np.bincount(neurons.read_planes(range(2), neurons.box()).ravel())[1:]
    assert voxels.tolist() == load_table(project.table("neurons")).voxels.tolist()
    layers = viewer_state(project, "http://127.0.0.1:1")["layers"]
    assert [layer["name"] for layer in layers] == ["fused", "neurons"]


def test_an_acquisition_of_version_1_goes_on_untouched(tmp_path, smartem):
    folder = shutil.copytree(VERSION_1, tmp_path / "old")
    before = digests(folder / "raw")
    project = Project.open(folder, {"wafer": {"sections": 3}})
    assert WorkPlan(project, may_image=False).planes() == [0, 1]
    assert acquire(project) == 1
    del before["acquisition.json"]
    assert before.items() <= digests(folder / "raw").items()
    smartem("verify", folder)
