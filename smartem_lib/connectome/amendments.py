"""What the edits do to the synapses that were found."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd

from smartem_lib.connectome.proofread import supervoxel_at
from smartem_lib.core.progress import log
from smartem_lib.readers.edits import Edit
from smartem_lib.store.volume import Volume

ACTIONS = ("reject", "turn", "add", "pair")
_POINTING_NM = 300
# Far more than a network's, so that the direction counts as certain.
_HUMAN_EVIDENCE = 2.0**30


def synapse_at(
    synapses: pd.DataFrame, voxel: Sequence[float], voxel_nm: tuple[float, float]
) -> int | None:
    """The number of the one nearest to a point, if any is near."""
    offsets_nm = (synapses[["z", "y", "x"]].to_numpy() - voxel) * np.take(voxel_nm, [0, 1, 1])
    distances_nm = np.linalg.norm(offsets_nm, axis=1)
    is_near = distances_nm.min(initial=np.inf) <= _POINTING_NM
    return int(synapses.synapse.iloc[distances_nm.argmin()]) if is_near else None


@dataclass
class Amendments:
    finds: pd.DataFrame
    """With the added ones, whose numbers follow from their rows in the table of edits."""
    supervoxels: Volume
    rejected: set[int] = field(default_factory=set)
    turned: set[int] = field(default_factory=set)
    added: dict[int, Edit] = field(default_factory=dict)
    """Each edit has a point in the sending neuron, and then one in the receiving neuron."""

    @classmethod
    def of(cls, finds: pd.DataFrame, edits: Sequence[Edit], supervoxels: Volume) -> Self:
        amended = cls(finds, supervoxels)
        first_free = int(finds.synapse.to_numpy().max(initial=0)) + 1
        for edit in (edit for edit in edits if edit.action in ACTIONS):
            number = None if edit.action == "add" else amended.meant_by(edit)
            if edit.action in ("add", "pair"):
                amended._add(first_free + edit.row, edit, replaced=number)
            elif number is None:
                log.warning("%s: no synapse is found there now, so it has no effect.", edit.place)
            elif edit.action == "reject":
                amended.rejected.add(number)
            else:
                amended.turned ^= {number}
        return amended

    def meant_by(self, edit: Edit) -> int | None:
        """Of two at one place, the later has replaced the earlier."""
        middle = np.mean(edit.voxels, axis=0).tolist()
        return synapse_at(self.finds[::-1], middle, self.supervoxels.voxel_nm)

    def _add(self, number: int, edit: Edit, replaced: int | None) -> None:
        if replaced is None:
            z, y, x = np.mean(edit.voxels, axis=0)
            row = pd.DataFrame([{"z": z, "y": y, "x": x, "voxels": 0, "score": 1.0}])
        else:
            row = self.finds[self.finds.synapse == replaced]
            self.rejected.add(replaced)
        self.finds = pd.concat([self.finds, row.assign(synapse=number)], ignore_index=True)
        self.added[number] = edit

    def added_sites(self) -> pd.DataFrame:
        """As in the table of sites."""
        rows = []
        for number, edit in self.added.items():
            for side, voxel in zip(("pre", "post"), edit.voxels, strict=True):
                names = [side, *(f"{side}_{axis}" for axis in "zyx")]
                sums = zip(names, np.multiply([1, *voxel], _HUMAN_EVIDENCE), strict=True)
                own = supervoxel_at(edit, voxel, self.supervoxels)
                rows.append({"synapse": number, "id": np.uint64(own), **dict(sums)})
        return pd.DataFrame(rows).fillna(0)
