"""The benchmarks need the public data and hours, so only their imports and options are tested."""

import runpy
import sys

import pytest

from benchmarks.common import ROOT

SCRIPTS = [path.stem for path in ROOT.glob("benchmarks/*.py") if "__main__" in path.read_text()]


@pytest.mark.parametrize("name", sorted(SCRIPTS))
def test_a_benchmark_loads_and_the_manual_names_it(name, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, "--help"])
    monkeypatch.delitem(sys.modules, f"benchmarks.{name}", raising=False)
    with pytest.raises(SystemExit, match="0"):
        runpy.run_module(f"benchmarks.{name}", run_name="__main__", alter_sys=True)
    manual = ROOT / "docs" / ("models.md" if name.startswith("train_") else "benchmarks.md")
    assert (name if name.startswith("train_") else f"benchmarks.{name}") in manual.read_text()
