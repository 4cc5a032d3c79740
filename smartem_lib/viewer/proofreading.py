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
from smartem_lib.connectome.connections import is_plausible, synapse_at, synapses_with_partners
from smartem_lib.connectome.edit_table import append_edit
from smartem_lib.connectome.editing import Editor
from smartem_lib.connectome.live import LiveNeurons
from smartem_lib.connectome.neurons import TAKES_NO_EDITS, takes_edits
from smartem_lib.connectome.proofread import changing_neurons, supervoxel_at
from smartem_lib.connectome.tracings import nodes_in_tissue
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import file_stamp, value_digest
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
        self._lock, self._position = threading.Lock(), -1
        self._edits: list[Edit] = []
        self._standing: tuple[object, list[Edit]] = None, []
        self._placed: dict[tuple[object, ...], list[Edit]] = {}
        self._analysed = self._analysis()

    def _analysis(self) -> object:
        return [file_stamp(path) for path in (self._stored.path, self.neurons.path / "zarr.json")]

    @property
    def is_outdated(self) -> bool:
        return self._analysis() != self._analysed

    def ask(
        self, action: str, voxels: Sequence[Sequence[int]], position: int | None = None
    ) -> dict[str, Any]:
        """Besides the table's actions there are `state`, `partners`, `next` and `back`.

        The last two go on from a tab's own `position` in the queue.
        """
        with self._lock:
            self._follow(self._read())
            if action in POINTS_OF:
                answer = self._edit(Edit(action, tuple(map(tuple, voxels)), "This edit"))
            elif action in ("next", "back"):
                self._position = self._position if position is None else position
                answer = self._step(1 if action == "next" else -1)
            elif action == "partners" and len(voxels) == 1:
                answer = self._partners(tuple(voxels[0]))
            elif action == "state":
                answer = {"message": f"{len(self._edits)} edit(s) so far."}
            else:
                raise SmartEMError(f"'{action}' is no action.")
            marks = [[e.action, e.voxels[0]] for e in self._edits if len(e.voxels) == 1]
            changes = [(e.row, e.action, e.voxels) for e in changing_neurons(self._edits)]
            return answer | {
                "analysis": value_digest(self._analysed)[:12],
                "version": value_digest([self._analysed, changes])[:12],
                "edits": len(self._edits),
                # As text, because a browser rounds numbers of more than 53 bits.
                "merged": [list(map(str, neurons)) for neurons in self._live.merged()],
                "synapses": marks,
            }

    def read(self, z: int, box: Box, level: int) -> np.ndarray:
        with self._lock:
            if "_live" not in vars(self):  # An old link shows the neurons before it asks anything.
                self._follow(self._read())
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
        if not (self._stored.path.exists() and clusters.path.exists()):
            raise SmartEMError("To proofread, first run `smartem run DIR analysis`.")
        if not takes_edits(self._stored):
            raise SmartEMError(f"{self._stored.path}: {TAKES_NO_EDITS}")
        joins = known.skeletons and known.join_by_skeleton
        traced = nodes_in_tissue(results / "graph" / "skeletons.parquet" if joins else None)
        graph = ChunkedGraph.load(results / "work" / "chunks")
        joined = path if (path := results / "graph" / "joins.parquet").exists() else None
        editor = Editor(graph, clusters, self._supervoxels, traced, known.min_nodes, joined)
        return LiveNeurons(editor, self._stored, self._anchorage().ledger)

    def _read(self) -> list[Edit]:
        """A person may edit it meanwhile."""
        if (stamp := file_stamp(self._table)) != self._standing[0]:
            self._standing = stamp, read_edits(self._table) if stamp else []
        edits = self._standing[1]
        for edit in edits:
            if (key := (edit.key, edit.anchors)) not in self._placed:
                self._placed[key] = self._anchorage().placed([edit])
        return [
            replace(own, row=edit.row)
            for edit in edits
            for own in self._placed[edit.key, edit.anchors]
        ]

    def _follow(self, edits: list[Edit]) -> None:
        if edits != self._edits or "_live" not in vars(self):
            self._live.update(edits)
        self._edits = edits

    def _edit(self, edit: Edit) -> dict[str, Any]:
        if len(edit.voxels) != POINTS_OF[edit.action]:
            raise edit.error(f"needs {POINTS_OF[edit.action]} point(s).")
        edit, message = self._checked(edit)
        lock = wait_for(self._table.with_name(f".{self._table.name}.lock"), str(self._table))
        try:
            append_edit(self._table, edit, self._anchorage().anchored)
        finally:
            lock.release()
        self._after_edit()
        self._follow(self._read())
        if edit.action in ("undo", "retract"):
            return {"message": message}
        answer = {"message": message, "made": edit.ends}
        if edit.action in ("merge", "split"):
            neurons = sorted(set(self._neurons_at(edit, edit.voxels)))
            what = "The whole is neuron {}." if len(neurons) == 1 else "The parts are {} and {}."
            answer |= {
                "message": f"{message} {what.format(*neurons)}",
                "show": list(map(str, neurons)),
            }
        return answer

    def _neurons_at(self, edit: Edit, voxels: Sequence[tuple[int, ...]]) -> list[int]:
        ids = [supervoxel_at(edit, voxel, self._supervoxels) for voxel in voxels]
        return list(self._live.of(np.array(ids, np.uint64)).tolist())

    def _checked(self, edit: Edit) -> tuple[Edit, str]:
        """What would have no effect is refused, so that the table holds only decisions."""
        if edit.action in ("undo", "retract"):
            standing = self._standing[1]
            meant = [own for own in standing if edit.action == "undo" or own.ends == edit.voxels]
            if not meant:
                raise SmartEMError("There is nothing to undo.")
            plain = Edit("undo", (), edit.place) if meant[-1] is standing[-1] else edit
            return plain, f"The {meant[-1].action} is undone."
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

    def _found_synapses(self) -> Path:
        if not self._with_synapses:
            raise SmartEMError("This project does not look for synapses.")
        return self._results / "graph" / "synapses.parquet"

    def _partners(self, voxel: tuple[int, ...]) -> dict[str, Any]:
        """As the edits leave them now, the strongest first."""
        (neuron,) = self._neurons_at(Edit("partners", (voxel,), "The pointer"), [voxel])
        found, sites = self._found_synapses(), self._results / "graph" / "sites.parquet"
        synapses, receivers = synapses_with_partners(
            found, sites, self._live.of, self._edits, self._supervoxels.voxel_nm, beside=neuron
        )
        neurons = load_table(self._results / "tables" / "neurons.parquet", NEURONS)
        synapses = synapses[is_plausible(synapses, neurons)]
        pairs = receivers.merge(synapses[["synapse", "z", "y", "x"]])
        partners = [
            {
                "role": role,
                "neuron": str(partner),
                "synapses": rows[["z", "y", "x"]].round().astype(int).to_numpy().tolist(),
            }
            for role, own, other in (("sends to", "pre", "post"), ("receives from", "post", "pre"))
            for partner, rows in pairs[pairs[own] == neuron].groupby(other)
        ]
        partners.sort(key=lambda partner: -len(partner["synapses"]))
        advice = "Click one to visit its synapses in turn." if partners else "It has no synapse."
        message = f"Neuron {neuron} has {len(partners)} partner(s). {advice}"
        return {"message": message, "neuron": str(neuron), "partners": partners}

    def _at_synapse(self, edit: Edit) -> tuple[Edit, str]:
        synapses = load_table(self._found_synapses(), FOUND_SYNAPSES)
        done = "rejected" if edit.action == "reject" else "turned"
        if (number := synapse_at(synapses, edit.voxels[0], self._supervoxels.voxel_nm)) is None:
            raise SmartEMError(
                f"There is no synapse at the pointer, so none is {done}. Point at one of the dots."
            )
        marks = [own for own in self._edits if own.action == "reject"]
        if number in (
            synapse_at(synapses, own.voxels[0], self._supervoxels.voxel_nm) for own in marks
        ):
            raise SmartEMError(f"Synapse {number} is rejected already, so nothing is changed.")
        centre = synapses.set_index("synapse").loc[number, ["z", "y", "x"]].round().astype(int)
        return replace(edit, voxels=(tuple(centre.tolist()),)), f"Synapse {number} is {done}."

    def _step(self, direction: int) -> dict[str, Any]:
        """To the nearest proposal that is neither mended nor kept."""
        queue = load_table(self._results / "tables" / "queue.parquet", QUEUE)
        first, second = (self._live.of(queue[end].to_numpy()) for end in "ab")
        is_open = (first != second) == (queue.action == "merge").to_numpy()
        for edit in (edit for edit in self._edits if edit.action == "keep"):
            ids = [self._supervoxels.read(z, Box.of((1, 1), y, x))[0, 0] for z, y, x in edit.voxels]
            is_open &= ~(queue.a.isin(ids) & queue.b.isin(ids)).to_numpy()
            # After a new analysis, another of their contacts may stand for the same two neurons.
            pair = self._live.of(np.array(ids, np.uint64))
            is_open &= ~(np.isin(first, pair) & np.isin(second, pair) & (first != second))
        ahead = [
            n
            for n in np.flatnonzero(is_open).tolist()[::direction]
            if (n - self._position) * direction > 0
        ]
        if not ahead:
            raise SmartEMError(
                f"The queue has no more proposals that way, and {is_open.sum()} in all."
            )
        self._position = ahead[0]
        row = next(queue.iloc[ahead[:1]].itertuples())
        question = "one neuron" if row.action == "merge" else "two neurons"
        return {
            "message": f"Proposal {ahead[0] + 1} of {len(queue)}: are the two marks {question}?",
            "proposal": {
                "action": row.action,
                "voxels": self.voxels_of(row),
            },
            "position": ahead[0],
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
