import doctest
import shutil

import numpy as np
import pytest

import smartem_lib
from benchmarks.common import ROOT, make_project
from smartem_lib import (
    Imaging,
    SmartEMError,
    align_sections,
    open_project,
    scan_tile,
    segment_image,
    stitch_tiles,
    variation_of_information,
)
from smartem_lib.core.geometry import Box
from smartem_lib.metrics.vi import scored_profiles
from smartem_lib.operate.acquisition import acquire
from smartem_lib.simulate.phantom import Phantom
from smartem_lib.store.pictures import write_image
from tests.conftest import SMALL, typed

PUBLIC = [name for name in smartem_lib.__all__ if name != "__version__"]


class BareScanner:
    """Another lab's: bright membranes, floats, one reused buffer, and no value outside a mask."""

    def __init__(self, image):
        self._image, self._rng = image, np.random.default_rng(0)
        self._buffer, self.spent_ns = np.empty(image.shape), 0

    def scan(self, dwell_ns):
        return self.rescan(np.ones(self._image.shape, bool), dwell_ns)

    def rescan(self, mask, dwell_ns):
        self.spent_ns += mask.mean() * dwell_ns
        noisy = self._image + self._rng.normal(0, 400 / dwell_ns**0.5, mask.shape)
        self._buffer[:] = np.where(mask, 3 - noisy / 100, np.nan)
        return self._buffer


@pytest.fixture(scope="module")
def names(tmp_path_factory):
    """What the examples take for granted. docs/library.md lists these."""
    folder = tmp_path_factory.mktemp("examples")
    acquire(make_project(folder / "project", SMALL))
    shutil.copytree(ROOT / "tests" / "released" / "v1", folder / "analysed")
    shutil.copytree(folder / "analysed/results/volumes/fused.ome.zarr", folder / "fused.ome.zarr")
    tissues = [Phantom(5, 30).tissue(z, Box(0, 0, 512, 512)) for z in range(3)]
    image = tissues[0].image
    write_image(folder / "tiles" / "0_0_0.png", image[:256, :256].astype(np.uint8))
    return {name: getattr(smartem_lib, name) for name in PUBLIC} | {
        "np": np,
        "folder": folder,
        "image": image,
        "true_labels": scored_profiles(tissues[0].labels),
        "sections": np.array([tissue.image for tissue in tissues]),
        "scanner": BareScanner(image),
    }


@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_name_has_an_example_that_runs_and_is_in_the_reference(name, names):
    examples = doctest.DocTestFinder().find(getattr(smartem_lib, name), name, globs=names)
    results = [doctest.DocTestRunner().run(example) for example in examples]
    assert sum(result.attempted for result in results) > 0
    assert not any(result.failed for result in results)
    assert f"`{name}" in (ROOT / "docs" / "library.md").read_text()


def test_importing_the_package_loads_nothing_heavy():
    script = "import sys, smartem_lib; print({'numpy', 'pydantic'} & set(sys.modules))"
    assert typed("python", "-c", script) == "set()\n"
    heavy = {"torch", "feabas", "onnxruntime", "dask", "tensorstore"}
    script = f"import sys, smartem_lib.runs.run; print({heavy} & set(sys.modules))"
    assert typed("python", "-c", script) == "set()\n"


def test_another_labs_scanner_gets_a_better_image_within_its_budget(tissue):
    scanner = BareScanner(tissue.image[:500, :601])
    tile = scan_tile(scanner, Imaging.recommended(155, pixel_nm=6))
    assert 140 < scanner.spent_ns <= 155
    errors = np.abs((3 - tile.image) * 100 - tissue.image[:500, :601])
    assert errors[tile.dwell_ns > 400].mean() < errors[tile.dwell_ns < 100].mean() / 2
    labels = segment_image(tile.image, 6, tile.dwell_ns)
    assert variation_of_information(scored_profiles(tissue.labels[:500, :601]), labels).total < 0.1


def test_stitching_gives_back_the_image_that_was_cut(tissue):
    corners = [(0, 0), (7, 270), (280, 3), (275, 281)]
    tiles = [
        tissue.image[y : y + 350, x : x + 350] * gain for gain, (y, x) in enumerate(corners, 8)
    ]
    stitched = stitch_tiles(tiles, [(0, 0), (0, 275), (275, 0), (275, 275)], 6)
    assert stitched.positions_px - stitched.positions_px[0] == pytest.approx(
        np.array(corners), abs=0.3
    )
    top, left = np.rint(stitched.positions_px[0]).astype(int)
    middle = stitched.image[top + 10 : top + 610, left + 10 : left + 610]
    assert np.corrcoef(middle.ravel(), tissue.image[10:610, 10:610].ravel())[0, 1] > 0.95


def test_a_section_that_matches_nothing_is_named_and_bridged(tissue):
    noise = np.random.default_rng(0).normal(128, 30, tissue.image.shape)
    aligned = align_sections([tissue.image, noise, np.roll(tissue.image, 20, 0)], 6)
    assert aligned.unmatched == [1]
    assert np.abs(aligned.stack[2] - tissue.image)[:600].mean() < 6


@pytest.mark.parametrize(
    "index",
    [1, np.s_[-1, 5], np.s_[..., ::7], np.s_[:, 9:999, 40:3:-2], np.s_[0, 5:5], np.s_[::-1]],
)
def test_a_volume_is_sliced_like_an_array(index):
    volume = open_project(ROOT / "tests" / "released" / "v1").volume("fused")
    assert np.array_equal(volume[index], volume.read_planes(range(2), volume.box())[index])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: segment_image(np.zeros((3, 64, 64)), 6), r"image: .*Give \(y, x\) numbers"),
        (lambda: segment_image(np.full((64, 64), np.nan), 6), "not numbers"),
        (lambda: segment_image(np.ones((64, 64)), 6e-9), "Give nanometres"),
        (lambda: segment_image(np.ones((64, 64)), 6, np.ones((40, 64))), "dwell_ns: has shape"),
        (lambda: stitch_tiles([np.ones((64, 64))], [(0, 0), (1, 1)], 6), "positions_px"),
        (lambda: variation_of_information(np.ones(3), np.ones(3)), "whole numbers"),
        (lambda: open_project(ROOT / "tests/released/v1").volume("fast"), "It has: fused, neurons"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(SmartEMError, match=message):
        call()
