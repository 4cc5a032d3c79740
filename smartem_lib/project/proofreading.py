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
from smartem_lib.core.text import quoted
from smartem_lib.project.folder import Project
from smartem_lib.project.plan import Plan
from smartem_lib.project.scope import Scope
from smartem_lib.project.settings_file import write_settings
from smartem_lib.register.montage import Montages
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
    plan, work = Plan(project), project.results / "work"
    if not (work / "alignment").exists():
        raise SmartEMError(f"{project.results}: holds no alignment. Run the analysis first.")
    scope = Scope(plan)
    batches = scope.batches(scope.usable())
    montages = Montages.open(
        scope.select(scope.usable()) | {"raw": project.raw},
        [work / "stitched" / batch for batch in batches],
        [work / "alignment", *(work / "regions" / batch for batch in batches)],
    )
    return Anchorage(montages, Volume(project.volume_path("supervoxels")))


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


def require_edits_applied(project: Project) -> None:
    edits, neurons = project.config.proofreading.edits, project.volume_path("neurons") / "zarr.json"
    if edits and neurons.exists() and project.path(edits).stat().st_mtime > neurons.stat().st_mtime:
        provenance = project.results / "provenance.json"
        applied = read_record(provenance)["inputs"].get("edits") if provenance.exists() else None
        if applied != Plan(project).file(edits):
            raise SmartEMError(
                f"{project.path(edits)}: has edits that the neurons do not show yet. Run "
                f"`smartem run {quoted(project.root)} analysis` first."
            )
