"""A proofreader's edits in the viewer. The table of edits is their only record."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from smartem_lib.config.analysis import Proofreading
from smartem_lib.connectome.anchors import Anchorage
from smartem_lib.connectome.connections import synapse_at
from smartem_lib.connectome.edit_table import write_edit_table
from smartem_lib.connectome.editing import Editor, number_after
from smartem_lib.connectome.live import LiveNeurons
from smartem_lib.connectome.neurons import TAKES_NO_EDITS, takes_edits
from smartem_lib.connectome.proofread import supervoxel_at
from smartem_lib.connectome.tracings import nodes_in_tissue
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import file_stamp
from smartem_lib.core.geometry import Box
from smartem_lib.core.locks import wait_for
from smartem_lib.readers.edits import POINTS_OF, Edit, read_edits
from smartem_lib.segment.chunked_graph import ChunkedGraph
from smartem_lib.store.columns import FOUND_SYNAPSES, NEURONS, QUEUE
from smartem_lib.store.graph import Assignment
from smartem_lib.store.tables import load_table
from smartem_lib.store.volume import Volume

_SEARCH_PX = (192, 1024, 4096)
_WELL_INSIDE_PX = 4


class LiveEdits:
    """Each answer is a dict for the viewer's page, with a `message` and what it is to show."""

    def __init__(
        self,
        results: Path,
        table: Path,
        settings: Proofreading,
        with_synapses: bool,
        anchorage: Callable[[], Anchorage],
        after_edit: Callable[[], None],
    ) -> None:
        self._results, self._table, self._settings = results, table, settings
        self._with_synapses, self._after_edit = with_synapses, after_edit
        self._anchorage = cache(anchorage)
        self._stored = Assignment(results / "graph" / "assignment.parquet")
        self._supervoxels = Volume(results / "volumes" / "supervoxels.ome.zarr")
        self.neurons = Volume(results / "volumes" / "neurons.ome.zarr")
        self._lock, self._version, self._position = threading.Lock(), 0, -1
        self._edits: list[Edit] = []
        self._placed: dict[tuple[object, ...], list[Edit]] = {}
        self._analysed = file_stamp(self._stored.path)

    def ask(self, action: str, voxels: Sequence[Sequence[int]]) -> dict[str, Any]:
        """Besides the table's actions there are `state`, and `next` and `back` in the queue."""
        with self._lock:
            if file_stamp(self._stored.path) != self._analysed:
                raise SmartEMError("The analysis has run again. Start `smartem view` anew.")
            self._follow(self._read())
            if action in POINTS_OF:
                answer = self._edit(Edit(action, tuple(map(tuple, voxels)), "This edit"))
            elif action in ("next", "back"):
                answer = self._step(1 if action == "next" else -1)
            elif action == "state":
                answer = {"message": f"{len(self._edits)} edit(s) so far."}
            else:
                raise SmartEMError(f"'{action}' is no action.")
            marks = [[e.action, e.voxels[0]] for e in self._edits if len(e.voxels) == 1]
            return answer | {
                "version": self._version,
                # As text, because a browser rounds numbers of more than 53 bits.
                "merged": [list(map(str, neurons)) for neurons in self._live.merged()],
                "synapses": marks,
            }

    def read(self, z: int, box: Box, level: int) -> np.ndarray:
        return self._live.read(z, box, level, self.neurons.dtype)

    def neurons_of(self, supervoxels: np.ndarray) -> np.ndarray:
        return self._live.of(supervoxels)

    def voxels_of(self, proposal: Any) -> list[list[int]]:
        """For a row of the queue, a voxel of each of its supervoxels, near each other."""
        first, second = (
            (proposal.z1, proposal.y1, proposal.x1),
            (proposal.z2, proposal.y2, proposal.x2),
        )
        start = self._inside(proposal.a, first, second)
        return [start, self._inside(proposal.b, second, start)]

    @cached_property
    def _live(self) -> LiveNeurons:
        results, known = self._results, self._settings
        clusters = Assignment(results / "graph" / "clusters.parquet")
        if not (self._analysed and clusters.path.exists()):
            raise SmartEMError("To proofread, first run `smartem run DIR analysis`.")
        if not takes_edits(self._stored):
            raise SmartEMError(f"{self._stored.path}: {TAKES_NO_EDITS}")
        joins = known.skeletons and known.join_by_skeleton
        traced = nodes_in_tissue(results / "graph" / "skeletons.parquet" if joins else None)
        graph = ChunkedGraph.load(results / "work" / "chunks")
        editor = Editor(graph, clusters, self._supervoxels, traced, known.min_nodes)
        stored = load_table(results / "tables" / "neurons.parquet", NEURONS).neuron
        return LiveNeurons(
            editor, self._stored, max(number_after(stored.to_numpy()), editor.first_free)
        )

    def _read(self) -> list[Edit]:
        """It is read for every request, because a person may edit it meanwhile."""
        edits = read_edits(self._table) if self._table.exists() else []
        for edit in edits:
            if (key := (edit.action, edit.voxels, edit.anchors)) not in self._placed:
                self._placed[key] = self._anchorage().placed([edit])
        return [own for e in edits for own in self._placed[e.action, e.voxels, e.anchors]]

    def _follow(self, edits: list[Edit]) -> None:
        self._live.update(edits)
        self._version += [e.voxels for e in edits] != [e.voxels for e in self._edits]
        self._edits = edits

    def _edit(self, edit: Edit) -> dict[str, Any]:
        if len(edit.voxels) != POINTS_OF[edit.action]:
            raise edit.error(f"needs {POINTS_OF[edit.action]} point(s).")
        edit, message = self._checked(edit)
        lock = wait_for(self._table.with_name(f".{self._table.name}.lock"), str(self._table))
        try:
            write_edit_table(self._table, self._anchorage().anchored, edit)
        finally:
            lock.release()
        self._after_edit()
        self._follow(self._read())
        return {"message": message}

    def _checked(self, edit: Edit) -> tuple[Edit, str]:
        """What would have no effect is refused, so that the table holds only decisions."""
        if edit.action == "undo":
            if not (standing := read_edits(self._table) if self._table.exists() else []):
                raise SmartEMError("There is nothing to undo.")
            return edit, f"The last {standing[-1].action} is undone."
        if len(edit.voxels) == 1:
            return self._at_synapse(edit)
        ids = np.array([supervoxel_at(edit, v, self._supervoxels) for v in edit.voxels], np.uint64)
        first, second = self._live.of(ids).tolist()
        if edit.action == "keep":
            return edit, "Kept as it is."
        if (first == second) == (edit.action == "merge"):
            raise SmartEMError(
                f"These are {'one neuron' if first == second else 'two neurons'} already."
            )
        if ids[0] == ids[1]:
            raise SmartEMError("Both points lie in one supervoxel, which cannot be split.")
        return (
            edit,
            f"Neuron {first} is split."
            if first == second
            else f"Neurons {first} and {second} are merged.",
        )

    def _at_synapse(self, edit: Edit) -> tuple[Edit, str]:
        if not self._with_synapses:
            raise SmartEMError("This project does not look for synapses.")
        synapses = load_table(self._results / "graph" / "synapses.parquet", FOUND_SYNAPSES)
        if (number := synapse_at(synapses, edit.voxels[0], self._supervoxels.voxel_nm)) is None:
            raise SmartEMError("There is no synapse at the pointer.")
        centre = synapses.set_index("synapse").loc[number, ["z", "y", "x"]].round().astype(int)
        done = "rejected" if edit.action == "reject" else "turned"
        return replace(edit, voxels=(tuple(centre.tolist()),)), f"Synapse {number} is {done}."

    def _step(self, direction: int) -> dict[str, Any]:
        """To the nearest proposal that is neither mended nor kept."""
        queue = load_table(self._results / "tables" / "queue.parquet", QUEUE)
        first, second = (self._live.of(queue[end].to_numpy()) for end in "ab")
        is_open = (first != second) == (queue.action == "merge").to_numpy()
        for edit in (edit for edit in self._edits if edit.action == "keep"):
            ids = [self._supervoxels.read(z, Box.of((1, 1), y, x))[0, 0] for z, y, x in edit.voxels]
            is_open &= ~(queue.a.isin(ids) & queue.b.isin(ids)).to_numpy()
        ahead = [
            n
            for n in np.flatnonzero(is_open).tolist()[::direction]
            if (n - self._position) * direction > 0
        ]
        if not ahead:
            raise SmartEMError("The queue has no more proposals that way.")
        self._position = ahead[0]
        row = next(queue.iloc[ahead[:1]].itertuples())
        question = "one neuron" if row.action == "merge" else "two neurons"
        return {
            "message": f"Proposal {ahead[0] + 1} of {len(queue)}: are the two marks {question}?",
            "proposal": {
                "action": row.action,
                "voxels": self.voxels_of(row),
            },
            "neurons": sorted({str(first[ahead[0]]), str(second[ahead[0]])}),
        }

    def _inside(self, supervoxel: int, centre: Sequence[int], toward: Sequence[int]) -> list[int]:
        """A voxel well inside it, near another point. The centre of a bent one lies outside it."""
        z, y, x = map(int, centre)
        for reach in _SEARCH_PX:
            box = Box.of((1, 1), y, x).grow(reach).intersect(self._supervoxels.box())
            if (mask := self._supervoxels.read(z, box) == supervoxel).any():
                break
        depth = cv2.distanceTransform(np.pad(mask, 1).view(np.uint8), cv2.DIST_L2, 3)[1:-1, 1:-1]
        points = np.argwhere(depth >= min(depth.max(), _WELL_INSIDE_PX)) + box.origin
        return [z, *points[np.linalg.norm(points - toward[1:], axis=1).argmin()].tolist()]
