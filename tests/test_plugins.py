import importlib

import numpy as np
import pytest

from benchmarks.common import ROOT, edit_config
from smartem_lib import open_project
from smartem_lib.config import plugins
from smartem_lib.project.folder import Project
from smartem_lib.store.pictures import write_image
from tests.conftest import typed


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plugin")
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    typed(
        "python", "-m", "pip", "install", *offline, "--target", folder, ROOT / "examples" / "plugin"
    )
    return folder


@pytest.fixture(autouse=True)
def example(installed, monkeypatch):
    monkeypatch.syspath_prepend(installed)
    plugins._entry_points.cache_clear()
    yield importlib.import_module("smartem_example")
    plugins._entry_points.cache_clear()


@pytest.fixture
def board(small_project):
    microscope = {"driver": "checkerboard", "options": {"square_px": 32}}
    imaging = {"policy": "darkest", "policy_options": {"invert": True}}
    return small_project(microscope=microscope, imaging=imaging, membranes="dark")


def test_a_driver_and_a_policy_from_another_package_image_with_their_own_settings(board, smartem):
    assert smartem("acquire", board.root) == "8 tiles imaged.\n"
    tile = open_project(board.root).tile("s0001", "r000_c000")
    assert tile.image[tile.dwell_ns > 75].mean() == pytest.approx(30_000, rel=0.03)
    assert board.raw_store.read_mosaic("s0001").instrument["square_px"] == 32


def test_the_conformance_test_passes_a_sound_driver_and_fails_a_careless_one(
    board, smartem, example, monkeypatch
):
    assert smartem("check-driver", board.root).count("ok  ") == 8
    frame = np.zeros((256, 256), np.uint16)
    monkeypatch.setattr(example.Checkerboard, "scan", lambda self, dwell_ns: frame)
    assert "FAILED Scans are new" in smartem("check-driver", board.root, fails=True)
    monkeypatch.delattr(example.Checkerboard, "recover")
    assert "lacks: recover" in smartem("check-driver", board.root, fails=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"microscope": {"driver": "zeiss"}},
            "'zeiss' is not installed. Choose one of autoscript, checkerboard",
        ),
        ({"microscope": {"options": {"square_px": "big"}}}, "microscope.options: square_px"),
        ({"imaging": {"policy_options": {"inverse": 1}}}, "Its options are: invert"),
        ({"imaging": {"policy": "gain"}}, "Its options are: none"),
    ],
)
def test_wrong_names_and_options_are_refused_before_anything_is_imaged(
    board, smartem, change, message
):
    edit_config(board.root, **change)
    assert message in smartem("plan", board.root, fails=True)
    assert message in smartem("acquire", board.root, fails=True)
    assert not board.raw.exists()


@pytest.mark.parametrize(
    ("words", "pixel_nm"), [("", 4), ("--layout pixel-names --option pixel_nm=6", 6)]
)
def test_a_layout_from_another_package_is_detected_or_named(
    tmp_path, smartem, tissue, words, pixel_nm
):
    for left in (0, 300):
        write_image(
            tmp_path / "tiles" / f"a_y0_x{left}.png",
            tissue.image[:, left : left + 340].astype(np.uint8),
        )
    smartem("import", tmp_path / "tiles", tmp_path / "project", *words.split())
    mosaic = Project.open(tmp_path / "project").raw_store.read_mosaic("a")
    assert ([tile.box.left for tile in mosaic.tiles], mosaic.pixel_nm) == ([0, 300], pixel_nm)
