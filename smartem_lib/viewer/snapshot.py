"""Keeping the result that the viewer shows whole, while the workflow replaces its files."""

import os
import shutil
import tempfile
from pathlib import Path

from smartem_lib.core.files import file_stamp
from smartem_lib.core.locks import is_held, wait_for
from smartem_lib.core.progress import log

SHOWN = ("volumes", "precomputed", "graph", "tables", "work/chunks")
"""The folders of results/ that the viewer reads."""
_LAST_MADE = "provenance.json"
_MADE_BEFORE = ("volumes/fused.ome.zarr/zarr.json", "graph/assignment.parquet")
_NEEDED = ("tables/neurons.parquet", "tables/queue.parquet", "volumes/neurons.ome.zarr/zarr.json")


def left_behind(private: Path) -> list[Path]:
    """The snapshots of viewers that were killed."""
    return [folder for folder in private.glob("shown-*") if not is_held(folder / "lock")]


class Snapshots:
    """Hard links, which take no room until the workflow replaces a file."""

    def __init__(self, project: Path, private: Path, project_lock: Path) -> None:
        self.folder = project
        """It holds `results` and `ledger`."""
        self._project, self._private, self._project_lock = project, private, project_lock
        self._home: Path | None = None
        self._stamps, self._is_whole = self._survey()
        try:
            for folder in left_behind(private):
                shutil.rmtree(folder)
            private.mkdir(mode=0o700, exist_ok=True)
            self._home = Path(tempfile.mkdtemp(prefix="shown-", dir=private))
            self._lock = wait_for(self._home / "lock", str(self._home))
            self.folder = self._linked(self._home)
        except OSError:
            self.close()
            log.warning(
                "%s: takes no hard links from you, so the viewer cannot keep showing this result "
                "while an analysis runs.",
                project,
            )

    def renew(self) -> bool:
        """Whether there is a new result, which `folder` then holds."""
        stamps, is_whole = self._survey()
        if (
            stamps == self._stamps
            or (self._is_whole and not is_whole)
            or is_held(self._project_lock)
        ):
            return False
        if self._home:
            # The one in use stays for the requests that are under way.
            for folder in set(self._home.glob("result-*")) - {self.folder}:
                shutil.rmtree(folder)
            try:
                linked = self._linked(self._home)
            except OSError:  # A run has just begun, and is deleting files.
                return False
            if is_held(self._project_lock) or self._survey()[0] != stamps:
                return False
            self.folder = linked
        self._stamps, self._is_whole = stamps, is_whole
        return True

    def close(self) -> None:
        if self._home:
            self._lock.release()
            shutil.rmtree(self._home, ignore_errors=True)
        self._home, self.folder = None, self._project

    def _survey(self) -> tuple[list[object], bool]:
        """A run that was stopped, or ran only up to some rule, leaves no whole result."""
        names = _LAST_MADE, *_MADE_BEFORE, *_NEEDED
        stamps = [file_stamp(self._project / "results" / name) for name in names]
        times = [stamp[-1] for stamp in stamps if stamp]
        return list(stamps), all(stamps) and times[0] == max(times)

    def _linked(self, home: Path) -> Path:
        folder = Path(tempfile.mkdtemp(prefix="result-", dir=home))
        for name in ("ledger", *(f"results/{own}" for own in SHOWN)):
            if (self._project / name).exists():
                shutil.copytree(self._project / name, folder / name, copy_function=os.link)
        if (last := self._project / "results" / _LAST_MADE).exists():
            os.link(last, folder / "results" / _LAST_MADE)
        return folder
