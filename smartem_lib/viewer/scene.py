"""One analysis's results, as the edits leave them now."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import pandas as pd

from smartem_lib.config.analysis import Proofreading
from smartem_lib.connectome.amendments import Amendments, synapse_at
from smartem_lib.connectome.anchors import Anchorage
from smartem_lib.connectome.connections import is_plausible, synapses_with_partners
from smartem_lib.connectome.editing import Editor
from smartem_lib.connectome.live import LiveNeurons
from smartem_lib.connectome.neurons import TAKES_NO_EDITS, labels_by_hand, relabelled, takes_edits
from smartem_lib.connectome.proofread import supervoxel_at
from smartem_lib.connectome.tracings import nodes_in_tissue
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import file_stamp
from smartem_lib.core.geometry import Box
from smartem_lib.readers.edits import Edit, read_edits
from smartem_lib.segment.chunked_graph import ChunkedGraph
from smartem_lib.store.columns import FOUND_SYNAPSES, NEURONS, SYNAPSES
from smartem_lib.store.graph import Assignment
from smartem_lib.store.tables import load_table
from smartem_lib.store.volume import Volume

Voxel = tuple[int, ...]
RUN_FIRST = "first run the analysis, with `smartem run . analysis` in the project's folder."
_SEARCH_PX = (128, 1024, 4096)
_WELL_INSIDE_NM = 40


class Scene:
    def __init__(
        self,
        results: Path,
        table: Path,
        settings: Proofreading,
        with_synapses: bool,
        anchorage: Callable[[], Anchorage],
    ) -> None:
        self.results, self.table, self._settings = results, table, settings
        self._with_synapses, self._find_anchorage = with_synapses, anchorage
        self.stored = Assignment(results / "graph" / "assignment.parquet")
        self.supervoxels = Volume(results / "volumes" / "supervoxels.ome.zarr")
        self.standing: list[Edit] = []
        """As the table has them."""
        self.edits: list[Edit] = []
        """Those of them that have a place in this volume, at that place."""
        self.labels: dict[str, dict[int, str]] = {}
        self._stamp: object = "not read yet"
        self._placed: dict[tuple[object, ...], list[Edit]] = {}

    @cached_property
    def anchorage(self) -> Anchorage:
        return self._find_anchorage()

    @cached_property
    def live(self) -> LiveNeurons:
        results, known = self.results, self._settings
        clusters = Assignment(results / "graph" / "clusters.parquet")
        if not (self.stored.path.exists() and clusters.path.exists()):
            raise SmartEMError(f"To proofread, {RUN_FIRST}")
        if not takes_edits(self.stored):
            raise SmartEMError(f"{self.stored.path.name}: {TAKES_NO_EDITS}")
        joins = known.skeletons and known.join_by_skeleton
        traced = nodes_in_tissue(results / "graph" / "skeletons.parquet" if joins else None)
        graph = ChunkedGraph.load(results / "work" / "chunks")
        joined = path if (path := results / "graph" / "joins.parquet").exists() else None
        editor = Editor(graph, clusters, self.supervoxels, traced, known.min_nodes, joined)
        return LiveNeurons(editor, self.stored, self.anchorage.ledger)

    def follow(self) -> None:
        """The table may have been changed by another tab, or by hand."""
        if (stamp := file_stamp(self.table)) == self._stamp:
            return
        standing = read_edits(self.table) if stamp else []
        edits = [own for edit in standing for own in self._in_place(edit)]
        self.live.update(edits)
        self.labels = labels_by_hand(edits, self.supervoxels, self.live.of)
        self.standing, self.edits, self._stamp = standing, edits, stamp
        for outdated in ("amended", "synapse_marks"):
            vars(self).pop(outdated, None)

    def _in_place(self, edit: Edit) -> list[Edit]:
        if (key := (edit.key, edit.anchors)) not in self._placed:
            self._placed[key] = self.anchorage.placed([edit])
        return [replace(edit, voxels=own.voxels) for own in self._placed[key]]

    def neurons_at(self, edit: Edit) -> list[int]:
        ids = [supervoxel_at(edit, voxel, self.supervoxels) for voxel in edit.voxels]
        return list(self.live.of(np.array(ids, np.uint64)).tolist())

    @cached_property
    def neurons(self) -> pd.DataFrame:
        table = load_table(self.results / "tables" / "neurons.parquet", NEURONS)
        return table.set_index("neuron", drop=False).rename_axis(None)

    def title(self, neuron: int) -> str:
        """Such as `12 (axon, MB-1)`."""
        kind, name = (
            self.labels[column].get(neuron, self.neurons.get(column, {}).get(neuron, ""))
            for column in ("kind", "name")
        )
        known = ", ".join(filter(None, [kind * (kind != "unknown"), name]))
        return f"{neuron} ({known})" if known else str(neuron)

    def require_synapses(self) -> None:
        if not self._with_synapses:
            raise SmartEMError("This project does not look for synapses.")

    @cached_property
    def synapses(self) -> pd.DataFrame:
        """Those of the last analysis."""
        self.require_synapses()
        table = load_table(self.results / "tables" / "synapses.parquet", SYNAPSES)
        return table.set_index("synapse", drop=False).rename_axis(None)

    @cached_property
    def _finds(self) -> pd.DataFrame:
        self.require_synapses()
        return load_table(self.results / "graph" / "synapses.parquet", FOUND_SYNAPSES)

    @cached_property
    def amended(self) -> Amendments:
        return Amendments.of(self._finds, self.edits, self.supervoxels)

    @cached_property
    def synapse_marks(self) -> list[tuple[str, Voxel]]:
        """`gone`, `pre` or `post`, over each dot that the edits have outdated.

        The last is on top.
        """
        if not (self._with_synapses and (self.results / "tables" / "synapses.parquet").exists()):
            return []
        amended = self.amended
        stored = self.synapses
        finds = self.amended.finds.set_index("synapse")

        def rows_of(numbers: set[int]) -> set[int]:
            """Several finds may make one row."""
            places = (
                finds.loc[n, ["z", "y", "x"]].tolist() for n in numbers - amended.added.keys()
            )
            return {n for at in places if (n := synapse_at(stored, at, self.supervoxels.voxel_nm))}

        edited = stored.get("edited", pd.Series("", stored.index))
        was_turned, was_added = (set(stored.index[edited == how]) for how in ("turned", "added"))
        turned = rows_of(amended.turned - amended.rejected) ^ was_turned
        gone = was_added | (amended.rejected & set(stored.index))
        marks = [("gone", site) for n in sorted(gone) for site in sites_of(stored.loc[n])]
        shown = [sites_of(stored.loc[n])[::-1] for n in sorted(turned - gone)]
        for number, edit in amended.added.items():
            if number not in amended.rejected:
                shown.append(edit.voxels[:: -1 if number in amended.turned else 1])
        return marks + [
            mark for sites in shown for mark in zip(("pre", "post"), sites, strict=True)
        ]

    def partners_of(self, neuron: int) -> list[dict[str, Any]]:
        """The strongest first."""
        sites = self.results / "graph" / "sites.parquet"
        synapses, receivers = synapses_with_partners(self.amended, sites, self.live.of, neuron)
        synapses = synapses[is_plausible(synapses, relabelled(self.neurons, self.labels))]
        pairs = receivers.merge(synapses[["synapse", "z", "y", "x"]])
        partners: list[dict[str, Any]] = [
            {
                "role": role,
                "neuron": str(partner),
                "title": self.title(int(partner)),
                "synapses": rows[["z", "y", "x"]].round().astype(int).to_numpy().tolist(),
            }
            for role, own, other in (("sends to", "pre", "post"), ("receives from", "post", "pre"))
            for partner, rows in pairs[pairs[own] == neuron].groupby(other)
        ]
        return sorted(partners, key=lambda partner: -len(partner["synapses"]))

    def inside(
        self, ids: Callable[[int], np.ndarray], around: Sequence[float], toward: Sequence[float]
    ) -> Voxel:
        """A voxel well inside the supervoxels that `ids` gives for a plane, near another point."""
        z, y, x = np.rint(around).astype(int).tolist()
        depth_px = _WELL_INSIDE_NM / self.supervoxels.voxel_nm[1]
        for reach in _SEARCH_PX:
            box = Box.of((1, 1), y, x).grow(reach).intersect(self.supervoxels.box())
            for plane in sorted(range(max(z - 3, 0), z + 4), key=lambda own: abs(own - z)):
                if (mask := np.isin(self.supervoxels.read(plane, box), ids(plane))).any():
                    depth = cv2.distanceTransform(np.pad(mask, 1).view(np.uint8), cv2.DIST_L2, 3)
                    points = np.argwhere(depth >= min(depth.max(), depth_px)) + box.origin - 1
                    nearest = np.linalg.norm(points - toward[1:], axis=1).argmin()
                    return plane, *points[nearest].tolist()
        return z, y, x

    def between(self, pair: Any) -> tuple[Voxel, Voxel]:
        """For a row of the queue, a voxel of each of its two supervoxels, near each other."""
        first, second = (pair.z1, pair.y1, pair.x1), (pair.z2, pair.y2, pair.x2)
        a, b = (np.array([own], np.uint64) for own in (pair.a, pair.b))
        end = self.inside(lambda _: b, second, self.inside(lambda _: a, first, second))
        return self.inside(lambda _: a, first, end), end


def sites_of(synapse: pd.Series) -> tuple[Voxel, ...]:
    """The one that sends, and the one that receives."""
    return tuple(
        tuple(round(synapse[f"{side}_{axis}"]) for axis in "zyx") for side in ("pre", "post")
    )
