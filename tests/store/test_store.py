import json

import numpy as np
import pandas as pd
import pytest
import zarr
from ome_zarr_models.v05 import Image

from smartem_lib import SmartEMError
from smartem_lib.core.files import read_record, write_record
from smartem_lib.core.geometry import Box
from smartem_lib.core.workers import Workers
from smartem_lib.store.tables import write_table
from smartem_lib.store.volume import Volume


def filled(path, plane):
    volume = Volume.create(path, (2, *plane.shape), plane.dtype.name, (30, 4), 256)
    for box in volume.blocks():
        volume.write(1, box, plane[box.slices])
    volume.build_pyramid([1], Workers())
    return volume


@pytest.mark.parametrize("dtype", [np.uint8, np.uint64])
def test_a_marker_keeps_its_place_at_every_level(tmp_path, dtype):
    plane = np.zeros((257, 1025), dtype)
    plane[96:128, 800:832] = 200
    volume = filled(tmp_path / "a.ome.zarr", plane)
    datasets = (
        Image.from_zarr(zarr.open_group(volume.path, mode="r"))
        .ome_attributes.multiscales[0]
        .datasets
    )
    assert len(datasets) == 3
    for level, dataset in enumerate(datasets):
        scale, shift = dataset.coordinateTransformations
        pixels = volume.read(1, level=level)
        place_nm = np.argwhere(pixels == 200).mean(0) * scale.scale[1:] + shift.translation[1:]
        assert place_nm.tolist() == [111.5 * 4, 815.5 * 4]
        assert 0 <= pixels.shape[1] * scale.scale[2] - 1025 * 4 < scale.scale[2]
    assert np.array_equal(volume.read(1), plane)


def test_a_write_must_be_a_whole_shard(tmp_path):
    volume = filled(tmp_path / "a.ome.zarr", np.ones((300, 300), np.uint8))
    with pytest.raises(ValueError, match="not a whole shard"):
        volume.write(0, Box(0, 0, 128, 128), np.ones((128, 128), np.uint8))


def test_a_record_from_a_later_release_is_refused(tmp_path):
    write_record(tmp_path / "a.json", {"value": 1}, version=2)
    assert json.loads((tmp_path / "a.json").read_text())["format_version"] == 2
    with pytest.raises(SmartEMError, match="Upgrade smartem-workflow"):
        read_record(tmp_path / "a.json")


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    write_table(tmp_path / "a.csv", pd.DataFrame({"name": ["=1+1", "a-b"], "shift": [-1.5, 2]}))
    assert (tmp_path / "a.csv").read_text() == "name,shift\n'=1+1,-1.5\na-b,2\n"
