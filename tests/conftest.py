import logging
import os
import re
import shutil
import signal
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from filelock import FileLock
from hypothesis import settings
from hypothesis import strategies as st

from benchmarks.common import ROOT, edit_config, make_project
from benchmarks.faults import FAKE_AUTOSCRIPT
from smartem_lib.cli.main import main
from smartem_lib.config.imaging import PAPER_SCHEDULE
from smartem_lib.core.files import file_digest
from smartem_lib.core.geometry import Box
from smartem_lib.core.progress import log_to
from smartem_lib.core.workers import prepare_process
from smartem_lib.project.folder import Project
from smartem_lib.simulate.phantom import Phantom
from smartem_lib.store.pictures import write_image

settings.register_profile("quick", max_examples=40, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")
sys.path.insert(0, str(FAKE_AUTOSCRIPT))
prepare_process()
# A shell's background jobs ignore Ctrl-C, which some tests send.
signal.signal(signal.SIGINT, signal.default_int_handler)

SMALL = {
    "wafer": {"sections": 2, "grid": "2x2", "overlap": 0.2},
    "imaging": {"tile_width_px": 256, "tile_height_px": 256, "pixel_nm": 6, **PAPER_SCHEDULE},
    "faults": {"retry_wait_s": 0},
}
PROGRAMS = Path(sys.executable).parent
COSTLY_FIXTURES = ("repaired", "proofread", "multi", "browser", "trained")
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
        call.warnings = output.err
        return output.out + output.err if fails else output.out

    return call


@pytest.fixture(scope="session")
def tissue():
    return Phantom(7, 30).tissue(0, Box(0, 0, 640, 640))


def typed(*command, cwd=None, fails=False, project=None, programs=PROGRAMS):
    """Run a command as a user types it, and return all that it printed."""
    environment = os.environ | {
        "PYTHONPATH": str(FAKE_AUTOSCRIPT),
        "FAKE_AUTOSCRIPT_PROJECT": str(project or cwd),
    }
    done = subprocess.run(
        [programs / command[0], *map(str, command[1:])],
        cwd=cwd,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=1800,
        env=environment,
    )
    assert bool(done.returncode) == fails, done.stdout
    return done.stdout


def run_workflow(folder, *arguments, fails=False):
    return typed("smartem", "run", folder, *arguments, fails=fails, project=folder)


def counted_jobs(output):
    table = output.partition("Job stats:")[2].partition("total")[0]
    return {
        rule: int(count) for rule, count in re.findall(r"^(\w+) +(\d+)[ \d]*$", table, re.MULTILINE)
    }


def jobs(folder, *arguments):
    """How many of each rule a run would have."""
    return counted_jobs(run_workflow(folder, *arguments, "--dry-run"))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share a costly fixture go to one worker, which then makes it once.

    The long ones start first, or one of them would end alone.
    """
    for item in items:
        if shared := [name for name in COSTLY_FIXTURES if name in item.fixturenames]:
            item.add_marker(pytest.mark.xdist_group(shared[0]))
    items.sort(key=lambda item: not item.get_closest_marker("long"))


@st.composite
def damaged(draw, content):
    """A file's bytes with a stretch of them replaced."""
    start = draw(st.integers(0, len(content)))
    end = start + draw(st.sampled_from([0, 1, 3, 20, len(content)]))
    words = st.sampled_from([b"nan", b"-1", b"1e999", b"\n", b'"', b"[", b";", b"\t", b"0"])
    return content[:start] + draw(words | st.binary(max_size=4)) + content[end:]


def digests(folder):
    return {
        p.relative_to(folder).as_posix(): file_digest(p) for p in folder.rglob("*") if p.is_file()
    }


@pytest.fixture(scope="session")
def finished(tmp_path_factory, worker_id):
    """A whole run in two batches, which all workers share. Tests must not change it."""
    own = tmp_path_factory.getbasetemp()
    place = (own if worker_id == "master" else own.parent) / "finished"
    folder, output = place / "wafer é {a}", place / "output.txt"
    with FileLock(place.with_suffix(".lock")):
        if not output.exists():
            compute = {"batch_megapixels": 0.6, "max_workers": 1, "block_px": 256}
            make_project(folder, SMALL, {"wafer": {"sections": 4}, "compute": compute})
            output.write_text(run_workflow(folder, "--cores", "16"))
    return Project.open(folder)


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


@pytest.fixture(scope="session")
def wheel_programs(tmp_path_factory):
    """An environment with our wheel in it, which borrows this one's other packages."""
    folder = tmp_path_factory.mktemp("wheel")
    typed("python", "-m", "hatchling", "build", "-t", "wheel", "-d", folder, cwd=ROOT)
    typed("python", "-m", "venv", "--without-pip", folder / "env")
    programs, (wheel,) = folder / "env" / "bin", folder.glob("*.whl")
    typed(
        "python",
        "-m",
        "pip",
        "--python",
        programs / "python",
        "install",
        "--no-deps",
        "--no-index",
        wheel,
    )
    (packages,) = folder.glob("env/lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    script = (PROGRAMS / "snakemake").read_text().partition("\n")[2]
    (programs / "snakemake").write_text(f"#!{programs / 'python'}\n{script}")
    (programs / "snakemake").chmod(0o755)
    return programs
