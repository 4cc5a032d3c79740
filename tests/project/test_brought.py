"""A lab's own stacks and skeletons are read as the images say, or refused with the cause."""

import zipfile

import h5py
import mrcfile
import numpy as np
import pandas as pd
import pytest
import tifffile
from scipy import ndimage

from benchmarks.common import edit_config
from smartem_lib.core.geometry import Box
from smartem_lib.core.levels import standardised
from smartem_lib.metrics.vi import near_edges
from smartem_lib.readers.skeletons import read_tracings
from smartem_lib.simulate.phantom import Phantom
from smartem_lib.store.volume import Volume
from tests.conftest import run_workflow
from tests.connectome.test_proofreading import inner_voxel

# Every twelfth section, so that neighbours differ as real ones do.
TISSUES = [Phantom(3, 30).tissue(12 * z, Box(0, 0, 200, 200)) for z in range(5)]
IMAGES = np.array([standardised(tissue.image) for tissue in TISSUES])
LABELS = (
    np.unique([t.labels for t in TISSUES], return_inverse=True)[1]
    .reshape(IMAGES.shape)
    .astype("u4")
)
BORDERS = ndimage.gaussian_filter(
    np.array([near_edges(p) | (p == 0) for p in LABELS], "f4"), (0, 1, 1)
)
LEFT = np.broadcast_to(np.arange(200) < 120, IMAGES.shape)
BOX = np.s_[1:4, 40:160, 20:180]


@pytest.fixture
def brought(tmp_path, smartem):
    def call(option, values, *more, images=IMAGES, fails=False, **attributes):
        with h5py.File(tmp_path / "own.h5", "w") as file:
            file.create_dataset("values", data=values).attrs.update(attributes)
        if isinstance(images, np.ndarray):
            tifffile.imwrite(tmp_path / "images.tif", images, photometric="minisblack")
            images = tmp_path / "images.tif"
        words = images, tmp_path / "p", "--aligned", "--pixel-nm", 6, "--section-nm", 30
        said = smartem("import", *words, f"--{option}", tmp_path / "own.h5", *more, fails=fails)
        assert (tmp_path / "p").exists() != fails
        return said if fails else Volume(tmp_path / f"p/raw/_given/{option}.ome.zarr")[:]

    return call


def only_in(box):
    placed = np.zeros_like(LABELS)
    placed[box] = LABELS[box]
    return placed


COARSE = LABELS[:, ::2, ::2]
LABEL_FILES = {
    "upside down": (LABELS[:, ::-1], {}, LABELS),
    "reversed": (LABELS[::-1], {}, LABELS),
    "turned": (np.rot90(LABELS, 1, (1, 2)), {}, LABELS),
    "x, y, z": (LABELS.T, {}, LABELS),
    "box": (LABELS[BOX], {"resolution": (30, 6, 6), "offset": (30, 240, 120)}, only_in(BOX)),
    "box in voxels": (LABELS[BOX], {"offset": (1, 40, 20)}, only_in(BOX)),
    "box as x, y, z": (LABELS[BOX], {"offset": (120, 240, 30)}, only_in(BOX)),
    "offset in the world": (LABELS, {"offset": (3000, 6000, 6000)}, LABELS),
    "coarse": (COARSE, {"resolution": (30, 12, 12)}, COARSE.repeat(2, 1).repeat(2, 2)),
    "minus one": (np.where(LEFT, LABELS.astype("i4"), -1), {}, LABELS * LEFT),
    "reserved": (np.where(LEFT, LABELS, np.uint64(2**64 - 3)), {}, LABELS * LEFT),
    "highest": (np.where(LEFT, LABELS, 65_535).astype("u2"), {}, LABELS * LEFT),
    "membranes as 1": (LABELS + 1, {}, np.where(LABELS, LABELS + 1, 0)),
}


@pytest.mark.parametrize("name", LABEL_FILES)
def test_labels_come_to_lie_on_their_cells(brought, name):
    values, attributes, expected = LABEL_FILES[name]
    assert np.array_equal(brought("segmentation", values, **attributes), expected)


@pytest.mark.parametrize(
    ("option", "values", "cause"),
    [
        ("segmentation", (LABELS > 0) * np.uint8(255), "gives most cells one id"),
        ("segmentation", np.roll(LABELS, 1, 0), "section by section"),
        ("segmentation", np.roll(LABELS, 5, 2), "offset along y or x"),
        ("segmentation", np.roll(LABELS, 50, 2), "does not fit"),
        ("segmentation", (LABELS + 1000 * np.arange(5)[:, None, None]) * (LABELS > 0), "carry on"),
        ("segmentation", LABELS[BOX], "has the shape (3, 120, 160)"),
        ("borders", IMAGES, "does not fit as probabilities"),
        ("borders", 8 * BORDERS - 4, "Give probabilities"),
        ("mask", 1 + LEFT.astype("u1"), "excludes nothing"),
    ],
)
def test_what_fits_in_no_way_is_refused_before_anything_is_written(brought, option, values, cause):
    assert cause in brought(option, values, fails=True)


def test_the_users_word_overrules_the_images(brought):
    assert np.array_equal(
        brought("segmentation", LABELS[:, ::-1], "--trust-layout"), LABELS[:, ::-1]
    )


@pytest.mark.parametrize(
    "maps",
    [
        BORDERS[:, :, ::-1],
        (100 * BORDERS).round().astype("u1"),
        np.stack([1 - BORDERS, BORDERS], -1),
        np.stack([BORDERS, (1 - BORDERS) * LEFT, (1 - BORDERS) * ~LEFT]),
        np.stack([*[1 - BORDERS] * 2, *[1 - ndimage.maximum_filter(BORDERS, (1, 7, 7))] * 6], -1),
    ],
)
def test_classes_and_affinities_in_any_order_give_the_borders(brought, maps):
    assert np.abs(brought("borders", maps) - 255 * BORDERS).max() < 3


@pytest.mark.parametrize("mask", [LEFT, ~LEFT, LEFT[:, :, ::-1], 1 + LEFT, 2 - LEFT])
def test_a_mask_is_read_so_that_it_leaves_out_the_padding(brought, mask):
    assert np.array_equal(brought("mask", mask.astype("u1"), images=IMAGES.clip(1) * LEFT), LEFT)


def test_a_mask_that_may_be_upside_down_on_mrc_images_is_refused(brought, tmp_path):
    mrcfile.write(tmp_path / "images.mrc", IMAGES)
    mask = LEFT.swapaxes(1, 2).astype("u1")
    assert "upside down" in brought("mask", mask, images=tmp_path / "images.mrc", fails=True)


def test_a_specimens_labels_that_fit_only_upside_down_are_refused(tmp_path, smartem):
    for name, values in (("images", IMAGES), ("labels", LABELS[:, ::-1])):
        tifffile.imwrite(tmp_path / f"{name}.tif", values, photometric="minisblack")
    words = "--specimen", tmp_path / "images.tif", "--labels", tmp_path / "labels.tif"
    assert "but upside down" in smartem("init", tmp_path / "p", *words, "--pixel-nm", 6, fails=True)


def swc(points, head=""):
    rows = (f"{n + 1} 0 {x} {y} {z} 1 {n or -1}\n" for n, (x, y, z) in enumerate(points))
    return head + "".join(rows)


def nml(voxels):
    nodes = "".join(
        f'<node id="{n}" x="{x}" y="{y}" z="{z}"/>' for n, (x, y, z) in enumerate(voxels)
    )
    edges = "".join(
        f'<edge source="{n}" target="{(n + 1) % len(voxels)}"/>' for n in range(len(voxels))
    )
    return (
        '<things><parameters><scale x="6" y="6" z="30"/></parameters><thing id="2"/>'
        f'<thing id="1" name="loop"><nodes>{nodes}</nodes><edges>{edges}</edges></thing></things>'
    )


def test_skeletons_in_any_unit_and_order_name_the_right_neurons(finished, finished_copy):
    voxels = np.array(
        [inner_voxel(finished, neuron, z) for neuron in range(4, 14) for z in range(4)]
    )
    (folder := finished_copy / "traced").mkdir()
    places_nm = (voxels + 0.25) * [6, 6, 30]
    files = {
        "nm.swc": swc(places_nm),
        "um.swc": swc(places_nm / 1000),
        "voxels.swc": swc(voxels),
        "stated.swc": swc(places_nm / 8, '# Meta: {"id": "1", "units": "8 nanometer"}\n'),
        "cell.nml": nml(voxels),
    }
    for name, text in files.items():
        (folder / name).write_text(text)
    with zipfile.ZipFile(folder / "download.zip", "w") as packed:
        packed.writestr("annotation.nml", nml(voxels))
    edit_config(finished_copy, proofreading={"skeletons": "traced"})
    said = run_workflow(finished_copy, table := "results/graph/skeletons.parquet")
    assert "um.swc: is read in micrometres" in said
    assert said.count("is read") == 2
    nodes = pd.read_parquet(finished_copy / table).sort_values(["skeleton", "node"])
    supervoxels = Volume(finished.volume_path("supervoxels"))[:][*voxels.T[::-1]]
    assert nodes.id.tolist() == supervoxels.tolist() * 6

    (finished_copy / "swapped").mkdir()
    for number, own in enumerate(np.split(places_nm, 5)):
        (finished_copy / f"swapped/{number}.swc").write_text(swc(own[:, [1, 0, 2]]))
    edit_config(finished_copy, proofreading={"skeletons": "swapped"})
    run_workflow(finished_copy, table)
    assert pd.read_parquet(finished_copy / table).id.tolist() == supervoxels.tolist()

    (finished_copy / "swapped/mm.swc").write_text(swc(places_nm / 1e6))
    assert "mm.swc: does not fit the images" in run_workflow(finished_copy, table, fails=True)


def test_a_loop_in_an_nml_file_becomes_a_tree(tmp_path):
    (tmp_path / "a.nml").write_text(nml([(0, 0, 0), (1, 2, 3), (4, 4, 4)]))
    ((_, nodes, _),) = read_tracings(tmp_path / "a.nml")
    assert nodes.parent.tolist() == [-1, 0, 1]
    assert nodes.loc[1, ["x", "y", "z", "name"]].tolist() == [9, 15, 105, "loop"]


def test_a_skeleton_within_a_cell_too_wide_to_tell_is_taken_as_it_stands(finished, finished_copy):
    centres = np.array([inner_voxel(finished, neuron, z) for neuron in (2, 3) for z in range(4)])
    voxels = np.concatenate([centres + step for step in ([0, 0, 0], [10, 0, 0], [0, 10, 0])])
    (finished_copy / "soma.swc").write_text(swc((voxels + 0.25) * [6, 6, 30]))
    edit_config(finished_copy, proofreading={"skeletons": "soma.swc"})
    assert "is read" not in run_workflow(finished_copy, "results/graph/skeletons.parquet")
