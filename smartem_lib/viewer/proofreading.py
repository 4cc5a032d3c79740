"""A proofreader's requests in the viewer. The table of edits is their only record."""

import secrets
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, Field

from smartem_lib.connectome.edit_table import append_edit
from smartem_lib.connectome.proofread import changing_neurons, supervoxel_at
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import file_stamp, value_digest
from smartem_lib.core.geometry import Box
from smartem_lib.core.locks import wait_for
from smartem_lib.readers.edits import POINTS_OF, Edit
from smartem_lib.store.graph import painted
from smartem_lib.store.volume import Volume
from smartem_lib.viewer.audit import Audit
from smartem_lib.viewer.highlight import COLOURS, Highlight
from smartem_lib.viewer.questions import Question, Questionnaire, Queue
from smartem_lib.viewer.scene import Scene

Reply = dict[str, Any]
"""For the viewer's page: a `message`, and what it is to show. Ids are text, which it cannot
round."""
_KEPT_HIGHLIGHTS = 16


class Ticket(BaseModel):
    """A place in a series of questions."""

    series: Literal["queue", "audit"]
    position: int = Field(0, ge=0)
    analysis: str = ""


class TabMessage(BaseModel):
    """Besides the table's actions there are `state`, `partners`, `question` and `answer`."""

    action: str
    voxels: list[tuple[int, int, int]] = Field([], max_length=2)
    label: str = ""
    id: str = ""
    """Of the edit to `retract`."""
    ticket: Ticket = Ticket(series="queue")
    step: Literal[-1, 0, 1] = 0
    """0 asks for the ticket's own question if that is open, and else for the next."""
    key: str = ""
    """Of the chosen answer."""
    analysis: str = ""
    """The one that the page shows."""


class LiveEdits:
    def __init__(self, scene: Scene, after_edit: Callable[[], None]) -> None:
        self.scene, self._after_edit, self._lock = scene, after_edit, threading.Lock()
        self.neurons = Volume(scene.results / "volumes" / "neurons.ome.zarr")
        self.highlights: dict[str, Highlight] = {}
        self._series: dict[str, Questionnaire] = {"queue": Queue(scene), "audit": Audit(scene)}
        made = scene.stored.path, scene.results / "provenance.json"
        self._analysis = value_digest(list(map(file_stamp, made)))[:12]

    def ask(self, action: str, voxels: Sequence[Sequence[int]] = (), **more: Any) -> Reply:
        request = TabMessage.model_validate({"action": action, "voxels": voxels, **more})
        with self._lock:
            self.scene.follow()
            if request.analysis in ("", self._analysis):
                return self._reply(request) | self._state()
            return {"message": "A new analysis is ready, so nothing was changed."} | self._state()

    def read(self, z: int, box: Box, level: int) -> np.ndarray:
        with self._lock:  # An old link shows the neurons before it asks anything.
            self.scene.follow()
        supervoxels = self.scene.supervoxels.read(z, box, level)
        return painted(supervoxels, self.scene.live.rows(z), self.neurons.dtype)

    def _state(self) -> Reply:
        scene = self.scene
        changes = [(e.row, e.action, e.voxels) for e in changing_neurons(scene.edits)]
        return {
            "analysis": self._analysis,
            "version": value_digest([self._analysis, changes])[:12],
            "has_changes": scene.live.has_changes,
            "table": value_digest([(e.key, e.label, e.id) for e in scene.edits])[:12],
            "edits": len(scene.edits),
            "merged": [list(map(str, neurons)) for neurons in scene.live.merged()],
            "kinds": {str(neuron): kind for neuron, kind in scene.labels["kind"].items()},
            "synapses": scene.synapse_marks,
        }

    def _reply(self, request: TabMessage) -> Reply:
        edit = Edit(request.action, tuple(request.voxels), "This edit", label=request.label.strip())
        match request.action:
            case "state":
                return {"message": f"{len(self.scene.edits)} edit(s) so far."}
            case "partners" if len(edit.voxels) == 1:
                return self._partners(edit)
            case "question":
                return self._question(request.ticket, request.step)
            case "answer":
                return self._answer(request.ticket, request.key)
            case "undo" | "retract":
                return self._take_back(replace(edit, id=request.id))
            case action if POINTS_OF.get(action) == len(edit.voxels):
                return self._made(self._checked(edit))
        raise SmartEMError(f"'{request.action}' with {len(edit.voxels)} point(s) is no action.")

    def _partners(self, pointer: Edit) -> Reply:
        (neuron,) = self.scene.neurons_at(pointer)
        partners, title = self.scene.partners_of(neuron), self.scene.title(neuron)
        advice = "Click one to visit its synapses in turn." if partners else "It has no synapse."
        message = f"Neuron {title} has {len(partners)} partner(s). {advice}"
        return {"message": message, "neuron": str(neuron), "title": title, "partners": partners}

    def _write(self, edit: Edit) -> None:
        table = self.scene.table
        lock = wait_for(table.with_name(f".{table.name}.lock"), str(table))
        try:
            append_edit(table, edit, self.scene.anchorage.anchored)
        finally:
            lock.release()
        self._after_edit()
        self.scene.follow()

    def _take_back(self, request: Edit) -> Reply:
        if not (meant := list(filter(request.takes_back, self.scene.standing))):
            gone = "That edit was undone elsewhere, so there" if request.id else "There"
            raise SmartEMError(f"{gone} is nothing to undo.")
        edit = meant[-1]
        self._write(Edit("retract", edit.ends, request.place, id=edit.id))
        placed = self.scene.anchorage.placed([edit])
        if edit.action not in ("merge", "split") or not placed:
            return {"message": f"The {'answer' if edit.answer else edit.action} is undone."}
        first, second = self.scene.neurons_at(placed[0])
        if (first == second) != (edit.action == "merge"):
            return {"message": f"The {edit.action} is undone."}
        stays = "one neuron" if first == second else "two neurons"
        return {"message": f"That decision is undone, and the two points are still {stays}."}

    def _checked(self, edit: Edit) -> Edit:
        """What would have no effect is refused, so that the table holds only decisions."""
        edit.check_label()
        if edit.action in ("reject", "turn", "pair"):
            amended = self.scene.amended
            if (number := amended.meant_by(edit)) is None:
                raise SmartEMError("There is no synapse at the pointer. Point at one of the dots.")
            if number in amended.rejected:
                raise SmartEMError(f"Synapse {number} is rejected already, so nothing is changed.")
            if edit.action != "pair":
                centre = amended.finds.set_index("synapse").loc[number, ["z", "y", "x"]]
                return replace(edit, voxels=(tuple(centre.round().astype(int).tolist()),))
        if edit.action == "add":
            self.scene.require_synapses()
        is_one = len(set(self.scene.neurons_at(edit))) == 1
        if edit.action in ("merge", "split") and is_one == (edit.action == "merge"):
            raise SmartEMError(f"These are {'one neuron' if is_one else 'two neurons'} already.")
        if edit.action in ("add", "pair") and is_one:
            raise SmartEMError(
                "Both points lie in one neuron. Point at the two sides, or cut it first."
            )
        ids = {supervoxel_at(edit, voxel, self.scene.supervoxels) for voxel in edit.voxels}
        if edit.action == "split" and len(ids) == 1:
            raise SmartEMError("Both points lie in one supervoxel, which cannot be split.")
        return edit

    def _made(self, edit: Edit) -> Reply:
        """Write it, and say what it has done."""
        scene, edit = self.scene, replace(edit, id=f"e{secrets.token_hex(4)}x")
        before = scene.neurons_at(edit) if edit.action in ("merge", "split") else []
        self._write(edit)
        reply: Reply = {"made": edit.id}
        if edit.action == "keep":
            return reply | {"message": "Noted."}
        if edit.action in ("reject", "turn"):
            number = scene.amended.meant_by(edit)
            turned = "turned" if number in scene.amended.turned else "turned back"
            return reply | {
                "message": (
                    f"Synapse {number} is {'rejected' if edit.action == 'reject' else turned}."
                )
            }
        now = scene.neurons_at(edit)
        first, second = scene.title(now[0]), scene.title(now[-1])
        if not before:
            is_label = edit.action in ("name", "kind")
            message = (
                f"This is neuron {first}."
                if is_label
                else f"A synapse now runs from {first} to {second}."
            )
        elif len(set(before)) == len(set(now)):
            message = (
                f"Neuron {first} stays whole."
                if len(set(now)) == 1
                else f"{first} and {second} stay apart."
            )
        elif edit.action == "merge":
            message = "Neurons {} and {} are merged. The whole is neuron {}.".format(*before, first)
        else:
            message = f"Neuron {before[0]} is split. The parts are {first} and {second}."
        return reply | {"message": message, "show": list(map(str, sorted(set(now))))}

    def _answer(self, ticket: Ticket, key: str) -> Reply:
        series = self._series[ticket.series]
        if ticket.position not in series.open_places():
            reply = {
                "message": (
                    "This was answered elsewhere, so your answer is not taken. "
                    f"{series.outcome(ticket.position)}"
                )
            }
            return self._question(ticket, 0) | reply
        choices = {choice.key: choice for choice in series.question(ticket.position).choices}
        if key not in choices:
            raise SmartEMError(f"Answer with one of the keys {', '.join(choices)}.")
        made = self._made(choices[key].edit)
        if advice := choices[key].advice:
            return made | {"message": advice, "question": None}
        following = self._question(ticket, 0)
        return following | {
            "made": made["made"],
            "message": f"{made['message']} {following['message']}",
        }

    def _question(self, ticket: Ticket, step: int) -> Reply:
        """A new analysis has another order. An audit has no way to pass over a question."""
        series = self._series[ticket.series]
        is_placed = ticket.analysis == self._analysis and ticket.series == "queue"
        position, places = ticket.position + step if is_placed else 0, series.open_places()
        ahead = places[places <= position][::-1] if step < 0 else places[places >= position]
        if not len(ahead):
            left = f", and {len(places)} in all. Press {'q' if step < 0 else 'w'} for those" * bool(
                len(places)
            )
            return {
                "message": f"The {ticket.series} has no more questions that way{left}.",
                "question": None,
            }
        ticket = Ticket(series=ticket.series, position=int(ahead[0]), analysis=self._analysis)
        return {"message": "", "question": self._shown(series.question(ticket.position), ticket)}

    def _shown(self, question: Question, ticket: Ticket) -> Reply:
        name = secrets.token_hex(6)
        kept = list(self.highlights.items())[1 - _KEPT_HIGHLIGHTS :]
        self.highlights = dict(kept) | {name: question.highlight}
        z, elsewhere = question.marks[0][0], []
        for colour, (own, _, _) in zip(COLOURS, question.marks, strict=False):
            if own != z:
                where = f"{abs(own - z)} section(s) {'later' if own > z else 'earlier'}"
                elsewhere.append(f"The {colour} mark lies {where}, at z = {own}. Scroll to see it.")
        return {
            "ticket": ticket.model_dump(),
            "title": question.title,
            "words": " ".join([question.words, *elsewhere]),
            "progress": question.progress,
            "space_nm": question.space_nm,
            "marks": question.marks,
            "highlight": name,
            "neurons": list(map(str, question.neurons)),
            "choices": [{"key": choice.key, "words": choice.words} for choice in question.choices],
        }
