"""Any history ends like a fresh project. `benchmarks.histories` runs many more."""

import random

import pytest

from benchmarks.histories import STEPS, History, differences, starting_project

# After these the fresh project is the starting one, which saves making it again.
RETURNING = [
    History.change_a_setting_and_back,
    History.delete_a_result,
    History.kill_and_resume,
    History.move_the_project,
]


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    return starting_project(tmp_path_factory.mktemp("histories") / "start")


@pytest.mark.slow
@pytest.mark.xdist_group("histories")
@pytest.mark.parametrize("steps", [RETURNING, [step for step in STEPS if step not in RETURNING]])
def test_a_history_ends_like_a_fresh_project(start, tmp_path, steps):
    shuffled = random.Random(0).sample(steps, len(steps))
    assert differences(start, tmp_path, 0, shuffled, runs_between=0) == []
