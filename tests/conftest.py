import logging
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import yaml
from hypothesis import settings

from benchmarks.common import ROOT, make_project
from benchmarks.faults import FAKE_AUTOSCRIPT
from smartem_lib.cli.main import main
from smartem_lib.config.read import merged
from smartem_lib.core.files import file_digest
from smartem_lib.core.geometry import Box
from smartem_lib.core.progress import log_to
from smartem_lib.pipeline.project import Project
from smartem_lib.pipeline.workers import prepare_process
from smartem_lib.readers.images import write_image
from smartem_lib.simulate.phantom import Phantom

settings.register_profile("quick", max_examples=40, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")
sys.path.insert(0, str(FAKE_AUTOSCRIPT))
prepare_process()

SMALL = {
    "wafer": {"sections": 2, "grid": "2x2", "overlap": 0.2},
    "imaging": {"tile_width_px": 256, "tile_height_px": 256, "pixel_nm": 6},
    "faults": {"retry_wait_s": 0},
}
COMMAND = [sys.executable, "-m", "smartem_lib"]


@pytest.fixture(autouse=True)
def warnings_log(caplog):
    log_to(caplog.handler, logging.NullHandler())
    return caplog


@pytest.fixture
def shared():
    folder = ROOT.parent / "shared" / "data"
    if not folder.exists():
        pytest.skip("needs the public data in ../shared/data")
    return folder


@pytest.fixture
def small_project(tmp_path):
    return lambda name="project", **groups: make_project(tmp_path / name, SMALL, groups)


@pytest.fixture
def smartem(capsys):
    """Run a command in this process. Returns its output, or its error if it is meant to fail."""

    def call(*arguments, fails=False):
        code = main([str(argument) for argument in arguments])
        output = capsys.readouterr()
        assert bool(code) == fails, output.err
        return output.out + output.err if fails else output.out

    return call


@pytest.fixture(scope="session")
def tissue():
    return Phantom(7, 30).tissue(0, Box(0, 0, 640, 640))


def run_workflow(folder, *arguments, fails=False):
    environment = os.environ | {
        "PYTHONPATH": str(FAKE_AUTOSCRIPT),
        "FAKE_AUTOSCRIPT_PROJECT": str(folder),
    }
    done = subprocess.run(
        [*COMMAND, "run", str(folder), *arguments],
        capture_output=True,
        text=True,
        timeout=600,
        env=environment,
    )
    assert bool(done.returncode) == fails, done.stdout + done.stderr
    return done.stdout + done.stderr


def edit_config(folder, **groups):
    path = folder / "config.yaml"
    path.write_text(yaml.safe_dump(merged(yaml.safe_load(path.read_text()), groups)))


def digests(folder):
    return {
        p.relative_to(folder).as_posix(): file_digest(p) for p in folder.rglob("*") if p.is_file()
    }


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """A whole run in two batches. Tests must not change it."""
    folder = tmp_path_factory.mktemp("finished") / "wafer é 1"
    project = make_project(
        folder,
        SMALL,
        {
            "wafer": {"sections": 4},
            "compute": {"batch_megapixels": 0.6, "max_workers": 1, "block_px": 256},
        },
    )
    run_workflow(folder, "--cores", "16")
    return project


@pytest.fixture
def finished_copy(finished, tmp_path):
    return shutil.copytree(finished.root, tmp_path / "copy")


@pytest.fixture(scope="session")
def repaired(finished, tmp_path_factory):
    """The same scans with a bad section and a masked defect, by the medial axes, and restored."""
    folder = shutil.copytree(finished.root, tmp_path_factory.mktemp("repaired") / "copy")
    mask = np.zeros((100, 100), np.uint8)
    mask[20:40, 50:90] = 255
    write_image(folder / "defects" / "s0000.png", mask)
    edit_config(
        folder,
        align={"bad_sections": ["s0002"], "root": "s0001"},
        homogenize={"enabled": False},
        synapses={"enabled": False},
        agglomerate={"method": "axes"},
        export={"precomputed": []},
        restore={"inpaint": True, "isotropic": True, "minutes": 0, "defect_masks": "defects"},
    )
    run_workflow(folder, "analysis")
    return Project.open(folder)
