import numpy as np
import pytest

from smartem_lib.core.workers import Workers
from smartem_lib.store.filling import Filling, Piece, keep_only
from smartem_lib.store.results import Results
from smartem_lib.store.volume import Volume, halve


class Killed(Exception):
    pass


@pytest.fixture
def results(tmp_path):
    Volume.create(Results(tmp_path).volume("fused"), (2, 700, 600), "uint8", (30, 4), 256)
    return Results(tmp_path)


def fill(results, grey, blocks=9, dies_after=None):
    """Returns how many blocks it wrote."""
    filling, written = Filling(results, "fused"), []
    volume = filling.volumes["fused"]

    def write(box):
        volume.write(1, box, np.full(box.shape, grey, np.uint8))
        written.append(box)
        if len(written) == dies_after:
            raise Killed

    pieces = [Piece(1, [box], box) for box in volume.blocks()[:blocks]]
    filling.fill({1: f"grey {grey}"}, pieces, write, Workers(), "test")
    assert np.array_equal(volume.read(1, level=1), halve(volume.read(1), is_labels=False))
    assert set(np.unique(volume.read(1))) - {0} == {grey}
    assert len(volume.filled_blocks([1])) == blocks
    return len(written)


def test_a_killed_job_goes_on_from_its_finished_blocks(results):
    with pytest.raises(Killed):
        fill(results, 7, dies_after=4)
    assert [fill(results, 7), fill(results, 7)] == [6, 0]


def test_a_block_that_a_killed_job_changed_is_not_taken_for_the_old_one(results):
    fill(results, 7)
    with pytest.raises(Killed):
        fill(results, 9, dies_after=1)
    assert fill(results, 7) == 9


def test_blocks_that_are_no_longer_covered_are_emptied(results):
    fill(results, 7)
    assert fill(results, 9, blocks=2) == 2


@pytest.mark.parametrize(("shape", "rewritten"), [((3, 700, 600), 0), ((3, 700, 601), 9)])
def test_a_volume_keeps_its_planes_only_when_it_is_deepened(results, shape, rewritten):
    fill(results, 7)
    assert (
        Volume.create(results.volume("fused"), shape, "uint8", (30, 4), 256, keep=True).shape
        == shape
    )
    keep_only(results, "fused", [1, 2])
    assert fill(results, 7) == rewritten
