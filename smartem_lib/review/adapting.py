"""Adapting a project's analysis to what its proofreaders have answered."""

from typing import Any, NamedTuple

import numpy as np

from smartem_lib.connectome.proofread import decided_pairs, supervoxels_of
from smartem_lib.connectome.sampling import about_sample
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import unused_name
from smartem_lib.core.locks import is_held
from smartem_lib.core.outputs import new_output
from smartem_lib.core.text import quoted
from smartem_lib.nets.trees import with_correction
from smartem_lib.project.folder import PROJECT_LOCK, Project
from smartem_lib.project.settings_file import write_settings
from smartem_lib.readers.edits import POINTS_OF, Edit
from smartem_lib.review.proofreading import anchorage_of
from smartem_lib.segment.chunked_graph import ChunkedGraph
from smartem_lib.store.graph import Assignment
from smartem_lib.store.volume import Volume
from smartem_lib.train.answers import (
    LEAST_ANSWERS,
    Lesson,
    judged_places,
    last_verdicts,
    learn_correction,
    learn_threshold,
)


class _Outcome(NamedTuple):
    words: str
    settings: dict[str, dict[str, Any]] | None = None


def adapt(project: Project) -> list[str]:
    """Put into the config what is better on the answers held back.

    Returns what to tell the user.
    """
    folder, graph = quoted(project.root), project.results / "graph"
    table = project.optional_path(project.config.proofreading.edits)
    if not (table and (graph / "assignment.parquet").exists()):
        raise SmartEMError(
            f"{project.root}: has no proofreading to learn from. Run the analysis, open `smartem "
            f"view {folder}`, and answer the queue (q) and the audit (a)."
        )
    if is_held(project.root / PROJECT_LOCK):
        raise SmartEMError(f"{project.root}: a run is writing the results. Wait for it to end.")
    edits = anchorage_of(project).read(table, *POINTS_OF)
    outcomes = _of_joiner(project, edits), _of_threshold(project, edits)
    lines = [outcome.words for outcome in outcomes]
    if settings := {k: v for outcome in outcomes for k, v in (outcome.settings or {}).items()}:
        path = write_settings(project.root, settings)
        return [*lines, f"{path} now has this. To use it, run `smartem run {folder} analysis`."]
    return [*lines, "Nothing is changed."]


def _of_joiner(project: Project, edits: list[Edit]) -> _Outcome:
    graph, supervoxels = project.results / "graph", Volume(project.volume_path("supervoxels"))
    if not ("joiner" in project.models() and (graph / "objects.parquet").exists()):
        return _Outcome("Joiner: this project's neurons do not come from it.")
    decided, model = decided_pairs(edits), project.models()["joiner"].path
    pairs, actions = supervoxels_of(decided, supervoxels), np.array([e.action for e in decided])
    neurons = Assignment(graph / "assignment.parquet").of(pairs.ravel()).reshape(-1, 2)
    is_one = np.where(actions == "keep", np.equal(*neurons.T), actions == "merge")
    chunks = ChunkedGraph.load(project.results / "work" / "chunks")
    objects = Assignment(graph / "objects.parquet")
    verdicts = last_verdicts(chunks, objects, model, pairs, supervoxels.voxel_nm)
    if len(verdicts) < LEAST_ANSWERS:
        return _Outcome(
            f"Joiner: it judges {len(verdicts)} of the {len(decided)} pairs that you have decided, "
            f"and it needs {LEAST_ANSWERS}. Answer more of the queue (q in the viewer)."
        )
    lesson = learn_correction(verdicts.to_numpy(), is_one[verdicts.index.to_numpy(int)])
    words = _described("Joiner", "log loss", lesson)
    if not lesson.is_better:
        return _Outcome(words)
    with new_output(path := unused_name(project.root / "models" / "joiner.safetensors")) as partial:
        partial.write_bytes(
            with_correction(model, lesson.learned, f"{len(verdicts)} proofread pairs")
        )
    return _Outcome(words, {"agglomerate": {"joiner": f"models/{path.name}"}})


def _of_threshold(project: Project, edits: list[Edit]) -> _Outcome:
    sample, settings = project.results / "graph" / "audit.parquet", project.config.synapses
    if not (settings.enabled and sample.exists()):
        return _Outcome("Synapse threshold: the analysis has not looked for synapses.")
    places = judged_places(edits, about_sample(sample)[1])
    # Edits by hand show only what is wrong, and not what a change would spoil.
    if (audited := int(places.is_listed.sum())) < LEAST_ANSWERS:
        return _Outcome(
            f"Synapse threshold: you have audited {audited} synapses, and it needs "
            f"{LEAST_ANSWERS}. Answer more of the audit (a in the viewer)."
        )
    lesson = learn_threshold(places, Volume(project.volume_path("zones")), settings)
    words = _described(f"Synapse threshold {lesson.learned:g}", "share of errors", lesson)
    return _Outcome(
        words, {"synapses": {"threshold": lesson.learned}} if lesson.is_better else None
    )


def _described(what: str, loss: str, lesson: Lesson[Any]) -> str:
    verdict = (
        "That is better, so it is taken." if lesson.is_better else "That is not clearly better."
    )
    return (
        f"{what}: on {lesson.answers} answers, each held back in turn, the {loss} goes from "
        f"{lesson.before:.3f} to {lesson.after:.3f}. {verdict}"
    )
