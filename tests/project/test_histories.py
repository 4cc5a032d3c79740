"""Any history ends like a fresh project. `benchmarks.histories` runs many more."""

import random

import pytest

from benchmarks.histories import STEPS, differences, starting_project

SHUFFLED = random.Random(0).sample(STEPS, len(STEPS))


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    return starting_project(tmp_path_factory.mktemp("histories") / "start")


@pytest.mark.xdist_group("histories")
@pytest.mark.parametrize("seed", [0, 1])
def test_a_history_ends_like_a_fresh_project(start, tmp_path, seed):
    assert differences(start, tmp_path, seed, SHUFFLED[seed::2], runs_between=0) == []
