"""Border maps and masks that come in with an aligned stack."""

import h5py
import numpy as np
import pytest
import tifffile

from smartem_lib import open_project, variation_of_information
from smartem_lib.core.geometry import Box
from smartem_lib.importing import copying
from smartem_lib.importing.evidence import Images
from smartem_lib.importing.given import survey_given
from smartem_lib.metrics.vi import near_edges, scored_profiles
from smartem_lib.readers.images import list_pages
from smartem_lib.simulate.phantom import Phantom
from tests.conftest import run_workflow

TISSUES = [Phantom(3, 30).tissue(z, Box(0, 0, 300, 421)) for z in range(2)]
IMAGES = np.array([40_000 - 150 * tissue.image for tissue in TISSUES]).astype(np.uint16)
BORDERS = np.array([near_edges(tissue.labels) for tissue in TISSUES], np.float32)
ALONG_Z = np.random.default_rng(0).random(BORDERS.shape)


def save(path, stack):
    with h5py.File(path, "w") as file:
        file["volumes/values"] = stack
    return path


@pytest.mark.parametrize(
    "maps",
    [
        BORDERS,
        BORDERS.astype(np.uint8),
        (65_535 * BORDERS).astype(np.uint16),
        (255 - 255 * BORDERS).astype(np.uint8),
        np.array([ALONG_Z, 1 - BORDERS, 1 - BORDERS]),
        np.array([1 - BORDERS, 1 - BORDERS, ALONG_Z]),
    ],
)
def test_borders_interiors_and_affinities_give_the_same_borders(tmp_path, maps):
    images = Images(list_pages(save(tmp_path / "i.h5", IMAGES.repeat(3, axis=0))), (30, 6))
    given = survey_given("borders", save(tmp_path / "a.h5", maps.repeat(3, axis=-3)), images, False)
    assert np.array_equal(list(given.blocks())[4][2], 255 * BORDERS[1])


def test_a_stack_in_pieces_follows_its_borders_and_mask(tmp_path, smartem, monkeypatch):
    monkeypatch.setattr(copying, "_MAX_SIDE_PX", 320)
    mask = np.zeros(IMAGES.shape, np.uint8)
    mask[:, 30:, :400] = 1
    tifffile.imwrite(tmp_path / "images.tif", IMAGES, photometric="minisblack")
    stacks = [
        "--borders",
        save(tmp_path / "b.h5", BORDERS),
        "--mask",
        save(tmp_path / "m.h5", mask),
    ]
    smartem(
        "import", tmp_path / "images.tif", tmp_path / "p", "--aligned", "--pixel-nm", 6, *stacks
    )
    targets = [
        f"results/volumes/{name}.ome.zarr/inventory/z0000.json" for name in ("fused", "borders")
    ]
    run_workflow(tmp_path / "p", *targets)
    project = open_project(tmp_path / "p")
    assert len(project.tiles(project.mosaics()[0])) == 2
    assert np.array_equal(project.volume("fused")[:], IMAGES)
    assert np.abs(project.volume("borders")[:] - 255 * BORDERS * mask).max() < 3
    supervoxels = project.volume("supervoxels")[1]
    assert np.array_equal(supervoxels > 0, mask[1])
    truth = scored_profiles(TISSUES[1].labels * mask[1])
    assert variation_of_information(truth, supervoxels.astype(np.uint32)).merge < 0.01
    assert (
        np.corrcoef(
            project.volume("levelled")[1, 30:, :400].ravel(), TISSUES[1].image[30:, :400].ravel()
        )[0, 1]
        > 0.99
    )

    (shard, *_) = (tmp_path / "p" / "raw").glob("_given/mask*/0/c/*/*/*")
    shard.unlink()
    assert "import again with --mask" in smartem("verify", tmp_path / "p", fails=True)


@pytest.mark.parametrize("option", ["--segmentation", "--borders", "--mask"])
def test_a_stack_of_another_shape_is_refused_with_both_shapes(tmp_path, smartem, option):
    images, other = save(tmp_path / "a.h5", IMAGES), save(tmp_path / "b.h5", IMAGES[:, 1:])
    command = "import", images, tmp_path / "p", "--pixel-nm", 6, option, other
    assert "Add --aligned" in smartem(*command, fails=True)
    refusal = smartem(*command, "--aligned", fails=True)
    assert "(2, 299, 421)" in refusal and "(2, 300, 421)" in refusal
    assert not (tmp_path / "p").exists()
