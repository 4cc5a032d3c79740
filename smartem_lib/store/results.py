"""Where each result lies."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Results:
    root: Path

    def work(self, mosaic: str, name: str) -> Path:
        """An intermediate result of one mosaic."""
        return self.root / "work" / mosaic / name

    def record(self, name: str) -> Path:
        """What a stage over the whole stack found."""
        return self.root / "work" / f"{name}.json"

    def progress(self, *names: object) -> Path:
        """Where the finished tasks of some work are noted."""
        return self.root.joinpath("work", ".progress", *map(str, names))

    def graph(self, name: str) -> Path:
        return self.root / "graph" / f"{name}.parquet"

    def table(self, name: str) -> Path:
        return self.root / "tables" / f"{name}.parquet"

    def qc(self, name: str) -> Path:
        return self.root / "qc" / f"{name}.csv"

    def volume(self, name: str) -> Path:
        return self.root / "volumes" / f"{name}.ome.zarr"

    def model(self, role: str) -> Path:
        """A network that has learned from these volumes."""
        return self.root / "models" / f"{role}.safetensors"
