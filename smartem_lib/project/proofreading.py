"""Setting up a project for proofreading."""

from functools import partial

from smartem_lib.connectome.anchors import Anchorage
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import read_record
from smartem_lib.core.text import quoted
from smartem_lib.project.folder import Project
from smartem_lib.project.plan import Plan
from smartem_lib.project.scope import Scope
from smartem_lib.project.settings_file import write_settings
from smartem_lib.register.montage import Montages
from smartem_lib.store.volume import Volume
from smartem_lib.viewer.proofreading import LiveEdits

_NEW_TABLE = "edits.csv"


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
