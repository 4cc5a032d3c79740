"""The audit's questions. Each answer is one edit, which also mends the error that it has found."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smartem_lib.connectome import audit
from smartem_lib.connectome.audit import LISTED, NO, OTHER_SIDES, UNSURE, WIRING, YES, Answer
from smartem_lib.connectome.sampling import about_sample
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box
from smartem_lib.readers.edits import Edit
from smartem_lib.store.columns import QUEUE
from smartem_lib.store.tables import load_table
from smartem_lib.viewer.highlight import COLOURS, Highlight
from smartem_lib.viewer.questions import Choice, Question
from smartem_lib.viewer.scene import RUN_FIRST, Scene, Voxel, sites_of

_BESIDE_NM = 50
_TRUNK_SPACE_NM = 8000
_LEAST_CHANCE = 0.05
_THEN = "Press a to go on."
_MARK_SIDES = "Point into the sending neuron and press {0}, then into the receiving one and again. "


@dataclass
class Audit:
    """It shows the neurons of the last analysis, so that one answer's mend sways no later one.

    Each item of the sample has two positions. The second is that of the question on its wiring.
    """

    scene: Scene

    @cached_property
    def _sample(self) -> tuple[pd.DataFrame, str, dict[str, int]]:
        self.scene.require_synapses()
        if not (path := self.scene.results / "graph" / "audit.parquet").exists():
            raise SmartEMError(f"For an audit, {RUN_FIRST}")
        return load_table(path), *about_sample(path)

    def _answers(self) -> list[Answer]:
        return [own for own in audit.answers_in(self.scene.edits) if own.result == self._sample[1]]

    def open_places(self) -> np.ndarray:
        verdicts = {(own.stratum, own.item): own.verdict for own in self._answers()}
        items = zip(self._sample[0].stratum, self._sample[0].item.tolist(), strict=True)
        is_open = [
            (
                (stratum, n) not in verdicts,
                stratum == LISTED
                and verdicts.get((LISTED, n)) == YES
                and (WIRING, n) not in verdicts,
            )
            for stratum, n in items
        ]
        return np.flatnonzero(is_open)

    def outcome(self, position: int) -> str:
        return "That answer stands."

    def question(self, position: int) -> Question:
        item = next(self._sample[0].iloc[[position // 2]].itertuples())
        stratum = WIRING if position % 2 else item.stratum
        question = {LISTED: self._on_synapse, WIRING: self._on_wiring}.get(stratum, self._on_miss)(
            item
        )
        unsure = Choice("x", "I cannot tell", _edit("keep", question.marks[:2], UNSURE))
        choices = []
        for choice in (*question.choices, unsure):
            answer = Answer(stratum, int(item.item), choice.edit.answer, self._sample[1])
            choices.append(choice._replace(edit=replace(choice.edit, answer=str(answer))))
        figures = audit.estimates(self._answers(), self._sample[2])
        so_far = "; ".join(audit.described(figures)) or "the first figures come after a few more"
        return replace(
            question, choices=choices, progress=f"After {figures['answers']} answer(s), {so_far}."
        )

    def _about(
        self, words: str, neurons: list[int], marks: list[Voxel], *choices: Choice
    ) -> Question:
        scene, centre = self.scene, np.mean(marks[:2], axis=0).tolist()
        highlight = Highlight(scene.supervoxels, scene.stored.rows, neurons, centre)
        names = ", ".join(
            f"{colour} is {scene.title(n)}" for colour, n in zip(COLOURS, neurons, strict=False)
        )
        return Question(
            "Audit",
            f"{words} {f'Here, {names}.' * bool(names)}",
            marks,
            highlight,
            neurons,
            choices,
            "",
        )

    def _mark(self, neuron: int, near: Any) -> Voxel:
        def ids(z: int) -> np.ndarray:
            rows = self.scene.stored.rows(z)
            return np.asarray(rows.id[rows.neuron == neuron])

        return self.scene.inside(ids, near, near)

    def _sides(self, item: Any) -> tuple[list[int], list[Voxel]]:
        """No neurons if it lacks a partner."""
        synapses = self.scene.synapses
        neurons = [int(synapses.at[item.item, side]) for side in ("pre", "post")]
        sites = list(sites_of(synapses.loc[item.item]))
        return (neurons, list(map(self._mark, neurons, sites))) if all(neurons) else ([], sites)

    def _on_synapse(self, item: Any) -> Question:
        (neurons, marks), centre = self._sides(item), [_voxel(item)]
        false = Choice("k", "No, there is no synapse", _edit("reject", centre, NO))
        advice = _MARK_SIDES.format("r") + _THEN
        other = Choice(
            "r", "It is one, with other sides", _edit("keep", marks, OTHER_SIDES), advice
        )
        if not neurons:
            return self._about(
                "Is this a synapse?", [], marks, other._replace(key="y", words="Yes"), false
            )
        right = Choice("y", "Yes", _edit("keep", marks, YES))
        turned = Choice("t", "It runs from blue to orange", _edit("turn", centre, OTHER_SIDES))
        return self._about(
            "Is this a synapse from orange to blue?", neurons, marks, right, false, turned, other
        )

    def _on_wiring(self, item: Any) -> Question:
        neurons, marks = self._sides(item)
        advice = f"Merge with m or cut with c, if you can see how. {_THEN}"
        choices = [
            Choice("y", "Yes, both", _edit("keep", marks, YES)),
            Choice("k", "No", _edit("keep", marks, NO), advice),
        ]
        if lead := self._likeliest_trunk(neurons):
            side, trunk, ends = lead
            words = f"No, {COLOURS[side]} belongs to yellow"
            choices.append(Choice("m", words, _edit("merge", ends, NO)))
            neurons, marks = [*neurons, trunk], [*marks, ends[1]]
        words = (
            "Is each side the trunk of its own neuron, and neither a loose piece nor part of "
            "another cell?"
        )
        return replace(self._about(words, neurons, marks, *choices), space_nm=_TRUNK_SPACE_NM)

    @cached_property
    def _merges(self) -> pd.DataFrame:
        """The queue's, with their two neurons, the likeliest first."""
        queue = load_table(self.scene.results / "tables" / "queue.parquet", QUEUE)
        merges = queue.assign(chance=queue.get("chance", 0)).query(
            f"action == 'merge' and chance > {_LEAST_CHANCE}"
        )
        ends = {"first": self.scene.stored.of(merges.a), "second": self.scene.stored.of(merges.b)}
        return merges.assign(**ends).sort_values("chance", ascending=False, kind="stable")

    def _likeliest_trunk(self, sides: list[int]) -> tuple[int, int, list[Voxel]] | None:
        """The number of a side, a larger neuron that it may belong to, and a voxel of each."""
        merges, voxels = self._merges, self.scene.neurons.voxels
        for row in merges[merges["first"].isin(sides) != merges.second.isin(sides)].itertuples():
            way = 1 if row.first in sides else -1
            side, trunk = (row.first, row.second)[::way]
            if voxels[trunk] > voxels[side]:
                return sides.index(side), trunk, list(self.scene.between(row)[::way])
        return None

    def _on_miss(self, item: Any) -> Question:
        neurons, marks = self._beside(item)
        choices = [Choice("k", "No, there is no synapse", _edit("keep", marks, NO))]
        advice = _MARK_SIDES.format("s") + _THEN
        other = Choice("s", "There is one, with other sides", _edit("keep", marks, YES), advice)
        if not neurons:
            return self._about(
                "Is there a synapse here?",
                [],
                marks,
                other._replace(key="y", words="Yes"),
                *choices,
            )
        right = Choice("y", "Yes, from orange to blue", _edit("add", marks, YES))
        turned = Choice("t", "Yes, from blue to orange", _edit("add", marks[::-1], YES))
        words = "None is listed here. Is there a synapse at this contact, within a few sections?"
        return self._about(words, neurons, marks, right, *choices, turned, other)

    def _beside(self, item: Any) -> tuple[list[int], list[Voxel]]:
        """The two neurons at a place, with an axon first, and a voxel of each."""
        scene, (z, y, x) = self.scene, _voxel(item)
        if item.a:
            place = {
                f"{axis}{n}": at for n in "12" for axis, at in zip("zyx", (z, y, x), strict=True)
            }
            marks = list(
                scene.between(pd.Series({"a": item.a, "b": item.b, **place}, dtype=object))
            )
            neurons = scene.stored.of(np.array([item.a, item.b], np.uint64)).tolist()
        else:
            box = Box.of((1, 1), y, x).grow(round(_BESIDE_NM / scene.supervoxels.voxel_nm[1]))
            around = pd.Series(scene.stored.of(scene.supervoxels.read(z, box).ravel()))
            neurons = around[around > 0].value_counts().index[:2].tolist()
            if len(neurons) < 2:
                return [], [(z, y, x)] * 2
            marks = [self._mark(neuron, (z, y, x)) for neuron in neurons]
        way = -1 if scene.neurons.get("kind", {}).get(neurons[1]) == "axon" else 1
        return neurons[::way], marks[::way]


def _voxel(item: Any) -> Voxel:
    return round(item.z), round(item.y), round(item.x)


def _edit(action: str, voxels: Any, verdict: str) -> Edit:
    return Edit(action, tuple(voxels), "This answer", answer=verdict)
