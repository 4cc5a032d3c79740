"""Questions to a proofreader, and the series of them that the queue gives."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from smartem_lib.connectome.proofread import decided_pairs, supervoxels_of
from smartem_lib.connectome.queue import expected_gain, is_open
from smartem_lib.core.errors import SmartEMError
from smartem_lib.readers.edits import Edit
from smartem_lib.store.columns import QUEUE
from smartem_lib.store.tables import load_table
from smartem_lib.viewer.highlight import Highlight
from smartem_lib.viewer.scene import RUN_FIRST, Scene, Voxel

_LOOK_AHEAD = 20


class Choice(NamedTuple):
    key: str
    words: str
    edit: Edit
    advice: str = ""
    """With any, the view stays at the place, so that the proofreader can mend it by hand."""


@dataclass(frozen=True)
class Question:
    title: str
    words: str
    marks: Sequence[Voxel]
    """One in each part of the highlight."""
    highlight: Highlight
    neurons: Sequence[int]
    """Those that are shown whole, in the colours of the parts."""
    choices: Sequence[Choice]
    progress: str
    space_nm: float = 3000
    """What the 3D view shows."""


class Questionnaire(Protocol):
    def open_places(self) -> np.ndarray:
        """The rising positions of the questions that are still to be answered."""

    def question(self, position: int) -> Question: ...

    def outcome(self, position: int) -> str:
        """How things stand with a question that is no longer open."""


@dataclass
class Queue:
    scene: Scene
    _ends: dict[object, np.ndarray] = field(default_factory=dict)
    """The two supervoxels at the voxels of each decision."""

    @cached_property
    def _table(self) -> pd.DataFrame:
        if not (path := self.scene.results / "tables" / "queue.parquet").exists():
            raise SmartEMError(f"For the queue, {RUN_FIRST}")
        return load_table(path, QUEUE)

    def open_places(self) -> np.ndarray:
        for edit in (pairs := decided_pairs(self.scene.edits)):
            if edit.voxels not in self._ends:
                (self._ends[edit.voxels],) = supervoxels_of([edit], self.scene.supervoxels)
        decided = np.array([self._ends[edit.voxels] for edit in pairs], np.uint64).reshape(-1, 2)
        return np.flatnonzero(is_open(self._table, decided, self.scene.live.of))

    def _neurons(self, position: int) -> list[int]:
        ids = np.array([self._table[end].iloc[position] for end in "ab"], np.uint64)
        return list(self.scene.live.of(ids).tolist())

    def outcome(self, position: int) -> str:
        first, second = self._neurons(position)
        return (
            f"They are one neuron, {first}."
            if first == second
            else f"{first} and {second} are apart."
        )

    def question(self, position: int) -> Question:
        scene, row = self.scene, next(self._table.iloc[[position]].itertuples())
        marks, (first, second) = scene.between(row), self._neurons(position)
        # A no is stored as what it says, so that it holds when the models or the threshold change.
        one = Edit("merge", marks, "This answer")
        two, centre = replace(one, action="split"), np.mean(marks, axis=0).tolist()
        if row.action == "merge":
            words = (
                f"Are {scene.title(first)}, in orange, and {scene.title(second)}, in blue, one "
                "neuron?"
            )
            neurons = [first, second]
            choices = [("y", "Yes, merge them", one), ("k", "No, keep them apart", two)]
            highlight = Highlight(scene.supervoxels, scene.live.rows, neurons, centre)
        else:
            words = f"Are the orange and the blue part of {scene.title(first)} two neurons?"
            neurons, choices = [], [("y", "Yes, split it", two), ("k", "No, keep it whole", one)]
            nodes = scene.live.parts_after(two).rename(columns={"object": "neuron"})
            parts = nodes.set_index("id").neuron[[row.a, row.b]].tolist()
            highlight = Highlight(scene.supervoxels, lambda z: nodes[nodes.z == z], parts, centre)
        return Question(
            f"{row.action.capitalize()}?",
            words,
            marks,
            highlight,
            neurons,
            [Choice(*choice) for choice in choices],
            f"Proposal {position + 1} of {len(self._table)}. {self._outlook(position)}",
        )

    def _outlook(self, position: int) -> str:
        if not {"chance", "effect"} <= set(self._table):
            return ""
        left = self._table.iloc[self.open_places()]
        ahead, gain = left.loc[position:].head(_LOOK_AHEAD), expected_gain(left).sum()
        return (
            f"The queue expects about {left.chance.sum():.0f} more errors, worth {gain:.3f} bits. "
            f"The next {len(ahead)} should find {ahead.chance.sum():.0f} of them, "
            f"worth {expected_gain(ahead).sum():.3f}."
        )
