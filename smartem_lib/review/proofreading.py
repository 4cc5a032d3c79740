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
from smartem_lib.project.folder import PROJECT_LOCK, Project
from smartem_lib.project.settings_file import write_settings
from smartem_lib.review.adoption import montages_in_results
from smartem_lib.store.ledger import LedgerFolder
from smartem_lib.store.volume import Volume
from smartem_lib.viewer.proofreading import LiveEdits
from smartem_lib.viewer.scene import Scene
from smartem_lib.viewer.snapshot import Snapshots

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
    return _private_folder(project) / "address.json"


def _private_folder(project: Project) -> Path:
    """Only this user can read it."""
    return project.root / f".viewer-{getpass.getuser()}"


def snapshots_of(project: Project) -> Snapshots:
    return Snapshots(project.root, _private_folder(project), project.root / PROJECT_LOCK)


def anchorage_of(project: Project, shown: Path | None = None) -> Anchorage:
    """For the volume as it stands, or as it stands in the snapshot that is `shown`."""
    ledger = LedgerFolder((shown or project.root) / "ledger", project.raw)
    montages = None if ledger.read_placements()["current"] else montages_in_results(project)
    supervoxels = Volume((shown or project.root) / "results" / "volumes" / "supervoxels.ome.zarr")
    return Anchorage(ledger, supervoxels, montages)


def live_edits(project: Project, shown: Path | None = None) -> LiveEdits:
    settings = project.config.proofreading

    def name_the_table() -> None:
        if not Project.open(project.root).config.proofreading.edits:
            write_settings(project.root, {"proofreading": {"edits": _NEW_TABLE}})

    scene = Scene(
        (shown or project.root) / "results",
        project.path(settings.edits or _NEW_TABLE),
        settings,
        project.config.synapses.enabled,
        partial(anchorage_of, project, shown),
    )
    return LiveEdits(scene, name_the_table)
