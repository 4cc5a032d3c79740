"""A history ends like a fresh project. `benchmarks.histories` runs many more, in random order."""

import pytest

from benchmarks.histories import STEPS, History, differences, starting_project

# Each makes everything anew, and would hide what another step left stale. See test_staleness.py.
STARTING_OVER = [History.put_other_scans_in_raw, History.lose_snakemakes_records]
# What they leave depends on the clock, so the other steps come first and are always the same.
KILLING = [History.change_a_setting_and_back, History.kill_and_resume]


@pytest.mark.long
def test_a_history_ends_like_a_fresh_project(tmp_path):
    steps = [step for step in STEPS if step not in STARTING_OVER + KILLING] + KILLING
    start = starting_project(tmp_path / "start")
    assert differences(start, tmp_path, 0, steps, runs_between=0) == []
