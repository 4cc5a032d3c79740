"""Each format of `smartem export`, read by the library that its users take."""

import json

import h5py
import numpy as np
import pytest
import tensorstore
import tifffile
import zarr
from ome_zarr.io import parse_url
from ome_zarr.reader import Reader

from smartem_lib.export import stacks
from smartem_lib.readers.images import list_pages
from smartem_lib.store.volume import Volume, halve


def read_tiff(path):
    with tifffile.TiffFile(path) as tiff:
        assert (tiff.imagej_metadata["spacing"], tiff.imagej_metadata["unit"]) == (30, "nm")
        assert tiff.pages[0].resolution == pytest.approx((1 / 6, 1 / 6))
        return np.array([page.asarray() for page in tiff.pages])


def read_zarr2(path):
    node = next(Reader(parse_url(path))())
    levels = [np.asarray(level) for level in node.data]
    is_labels = levels[0].itemsize > 2
    assert ("image-label" in node.zarr.root_attrs) == is_labels
    assert zarr.open_group(path, mode="r").metadata.zarr_format == 2
    if len(levels) > 1:
        assert np.array_equal(levels[1][0], halve(levels[0][0], is_labels))
    return levels[0]


def read_n5(path):
    assert json.loads((path / "attributes.json").read_text())["n5"]
    spec = {"driver": "n5", "kvstore": f"file://{path}/s0"}
    return tensorstore.open(spec).result().read().result().T


def read_hdf5(path):
    with h5py.File(path) as file:
        return file["fused"][:]


FORMATS = {
    "tiff": ("tif", read_tiff),
    "zarr2": ("zarr", read_zarr2),
    "n5": ("n5", read_n5),
    "hdf5": ("h5", read_hdf5),
}


@pytest.fixture(params=["uint8", "uint16", "uint32", "uint64"])
def stored(request, small_project, monkeypatch):
    monkeypatch.setattr(stacks, "_BLOCK_PX", 512)
    project, dtype = small_project(), request.param
    coarse = np.random.default_rng(0).integers(0, np.iinfo(dtype).max, (5, 79, 91), dtype)
    planes = coarse.repeat(7, 1).repeat(7, 2)
    planes[2] = 0
    volume = Volume.create(project.volume_path("fused"), planes.shape, dtype, (30, 6), 256)
    for z, plane in enumerate(planes):
        volume.write_plane(z, plane)
    return project.root, planes


@pytest.mark.parametrize("kind", FORMATS)
def test_a_volume_and_a_box_come_out_voxel_for_voxel(stored, tmp_path, smartem, kind):
    (folder, planes), (suffix, read) = stored, FORMATS[kind]
    for name, box, expected in (
        ("all", ":,:,:", planes),
        ("box", "1:4,33:,:300", planes[1:4, 33:, :300]),
    ):
        out = tmp_path / f"{name}.{suffix}"
        smartem("export", folder, "fused", "--format", kind, "--out", out, "--box", box)
        found = read(out)
        assert found.dtype == planes.dtype
        assert np.array_equal(found, expected)
        assert list_pages(out)[0].header()[1:3] == (6, 30)


def test_bad_requests_are_refused_and_nothing_is_overwritten(finished, tmp_path, smartem):
    (out := tmp_path / "mine.tif").write_text("mine")
    for name, box, message in (
        ("fused", ":,:,:", "exists already"),
        ("fused", "0:5,:,:", "along z"),
        ("fused", ":,9:9,:", "along y"),
        ("nerons", ":,:,:", "neurons"),
    ):
        target = out if message == "exists already" else tmp_path / "new.tif"
        command = "export", finished.root, name, "--format", "tiff", "--out", target, "--box", box
        assert message in smartem(*command, fails=True)
    assert out.read_text() == "mine"
