"""Setting up a project for proofreading."""

import getpass
import secrets
from functools import partial
from pathlib import Path
from typing import NamedTuple, Self

from smartem_lib.connectome.anchors import Anchorage
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import read_record, write_record
from smartem_lib.core.progress import log
from smartem_lib.project.adoption import montages_in_results
from smartem_lib.project.folder import Project
from smartem_lib.project.settings_file import write_settings
from smartem_lib.store.volume import Volume
from smartem_lib.viewer.proofreading import LiveEdits

_NEW_TABLE = "edits.csv"


class ViewerAddress(NamedTuple):
    """It is kept from one `smartem view` to the next, so that old links go on working."""

    port: int
    token: str

    @classmethod
    def last(cls, project: Project) -> Self:
        """A new one, unless this user has kept one."""
        path = _address_path(project)
        return (
            cls(**read_record(path, remedy="Delete it."))
            if path.exists()
            else cls(0, secrets.token_urlsafe(16))
        )

    def keep(self, project: Project) -> None:
        try:
            (path := _address_path(project)).parent.mkdir(mode=0o700, exist_ok=True)
            write_record(path, self._asdict())
        except (OSError, SmartEMError):
            log.warning("%s: is read-only, so this link ends with this server.", project.root)


def _address_path(project: Project) -> Path:
    """In a folder that only this user can read."""
    return project.root / f".viewer-{getpass.getuser()}" / "address.json"


def anchorage_of(project: Project) -> Anchorage:
    """For the volume as it stands, whatever has been changed since it was made."""
    is_recorded = project.ledger.read_placements()["current"]
    montages = None if is_recorded else montages_in_results(project)
    return Anchorage(project.ledger, Volume(project.volume_path("supervoxels")), montages)


def live_edits(project: Project) -> LiveEdits:
    settings = project.config.proofreading

    def name_the_table() -> None:
        if not Project.open(project.root).config.proofreading.edits:
            write_settings(project.root, {"proofreading": {"edits": _NEW_TABLE}})

    return LiveEdits(
        project.results,
        project.path(settings.edits or _NEW_TABLE),
        settings,
        project.config.synapses.enabled,
        partial(anchorage_of, project),
        name_the_table,
    )
