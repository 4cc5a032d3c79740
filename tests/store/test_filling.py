from functools import partial

import numpy as np
import pytest

from smartem_lib import SmartEMError
from smartem_lib.core.workers import Workers
from smartem_lib.store.filling import Frame, create_volume, filling
from smartem_lib.store.volume import Volume, halve


class Killed(Exception):
    pass


@pytest.fixture
def folder(tmp_path):
    create(tmp_path / "fused.ome.zarr", (2, 700, 600))
    return tmp_path / "fused.ome.zarr"


def create(folder, shape, moved=None):
    frame = Frame(shape=shape, pixel_nm=4, moved=moved)
    create_volume(folder / "zarr.json", frame, 30, 256, None, {"z0001": [1]})


def paint(volume, grey, written, dies_after, box):
    if len(written) == dies_after:
        raise Killed
    written.append(box)
    return volume.write(1, box, np.full(box.shape, grey, np.uint8))


def fill(folder, grey, workers, blocks=9, dies_after=None):
    """Returns how many blocks it wrote."""
    written = []
    with filling([folder / "inventory" / "z0001.json"], [1], workers) as (volume,):
        task = partial(paint, volume, grey, written, dies_after)
        workers.finish(task, volume.blocks()[:blocks], "test")
    volume = Volume(folder)
    assert np.array_equal(volume.read(1, level=1), halve(volume.read(1), is_labels=False))
    assert set(np.unique(volume.read(1))) - {0} == {grey}
    assert len(volume.filled_blocks([1])) == blocks
    return len(written)


@pytest.mark.parametrize("lost", [0, 1])
def test_a_killed_job_goes_on_from_the_finished_blocks_that_are_still_there(folder, tmp_path, lost):
    with pytest.raises(Killed):
        fill(folder, 7, Workers(tmp_path / "scratch"), dies_after=4)
    for shard in sorted(folder.glob("0/c/1/*/*"))[:lost]:
        shard.unlink()
    assert fill(folder, 7, Workers(tmp_path / "scratch")) == 5 + lost


def test_a_new_job_computes_afresh_and_empties_what_it_no_longer_covers(folder):
    fill(folder, 7, Workers())
    assert fill(folder, 9, Workers(), blocks=2) == 2


@pytest.mark.parametrize(
    ("shape", "moved", "is_kept"),
    [((3, 700, 600), [2], True), ((3, 700, 600), [1], False), ((3, 700, 600), None, False)],
)
def test_a_deepened_volume_keeps_only_planes_that_stay_placed(folder, shape, moved, is_kept):
    fill(folder, 7, Workers())
    create(folder, shape, moved)
    assert (Volume(folder).shape, Volume(folder).read(1).any()) == (shape, is_kept)


@pytest.mark.parametrize("level", [0, 1])
@pytest.mark.parametrize("spoil", [lambda p: p.unlink(), lambda p: p.write_bytes(b"short")])
def test_a_lost_or_short_shard_is_named(folder, level, spoil):
    fill(folder, 7, Workers())
    spoil(folder / str(level) / "c" / "1" / "0" / "1")
    with pytest.raises(SmartEMError, match=f"{level}/c/1/0/1: (is missing|has 5 bytes)"):
        Volume(folder).read(1, level=level)
