"""The folder ledger/: what must outlast results/, for edits, tracings and ids to keep their sense.

A *placement* says where every raw tile lay in one aligned volume. The current one is that of the
volume which the user sees.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from smartem_lib.core.files import read_record, write_record


@dataclass(frozen=True)
class LedgerFolder:
    root: Path
    raw: Path
    """The scans that it speaks of."""

    @classmethod
    def of(cls, project: Path) -> Self:
        return cls(project / "ledger", project / "raw")

    @property
    def neurons(self) -> Path:
        """A pack of arrays, which tells what tissue each id stands for."""
        return self.root / "neurons"

    def placement(self, name: str) -> Path:
        """A pack of arrays."""
        return self.root / "placements" / name

    def read_placements(self) -> dict[str, Any]:
        """The `current` one, and the earlier ones in which `edits` and `tracings` were made."""
        path = self.root / "placements.json"
        return read_record(path) if path.exists() else {"current": "", "edits": {}, "tracings": []}

    def write_placements(self, record: dict[str, Any]) -> None:
        write_record(self.root / "placements.json", record)

    def read_order(self) -> list[str]:
        """The sections that were found out of order, in their right one."""
        path = self.root / "order.json"
        return list(read_record(path, remedy="Delete it.")["order"]) if path.exists() else []

    def write_order(self, order: list[str]) -> None:
        write_record(self.root / "order.json", {"order": order})
