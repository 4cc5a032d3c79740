"""Giving each object the id that it had before.

An id goes to an object if the two share at least half of each, in the tissue that both analyses
cover. Any other object gets an id that has never been used.
"""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from smartem_lib.connectome.anchors import Anchorage
from smartem_lib.connectome.tracings import ids_at
from smartem_lib.core.workers import Workers
from smartem_lib.segment.tally import add_up
from smartem_lib.store.arrays import SUFFIX, load_arrays, pack, pack_of, save_arrays
from smartem_lib.store.ledger import LedgerFolder
from smartem_lib.store.volume import Volume

Planes = Callable[[int], pd.DataFrame]
"""For a z: each supervoxel's `id`, by rising id, with its `pixels` and its `object`."""

_ABOUT = f"_about{SUFFIX}"
_SAMPLED_SIDE_PX = 2048
_LEAST_STEP_PX = 4
_COLUMNS = {"id": "uint64", "neuron": "uint64", "size": "int64", "is_current": "bool"}
_PAIR = ["object", "neuron", "is_current"]


@dataclass(frozen=True)
class Identities:
    """What each id stood for at the last analysis."""

    ledger: LedgerFolder
    next_id: int
    placement: str
    digests: dict[int, str]
    """Of each plane's supervoxels."""

    @classmethod
    def load(cls, ledger: LedgerFolder) -> Self | None:
        if not pack_of(ledger.neurons).exists():
            return None
        about = load_arrays(ledger.neurons / _ABOUT)
        digests = dict(zip(about["z"].tolist(), about["digests"].tolist(), strict=True))
        return cls(ledger, int(about["next_id"]), str(about["placement"]), digests)

    def rows(self, z: int) -> pd.DataFrame:
        """Each supervoxel's `id` with its `neuron`, and that one's whole `size`.

        Ids that have gone out of use have rows too, so that undoing a change brings them back.
        """
        stored = load_arrays(self.ledger.neurons / f"{z}{SUFFIX}")
        return pd.DataFrame({name: stored[name] for name in _COLUMNS})

    def samples(self, z: int) -> tuple[np.ndarray, np.ndarray, int]:
        """Voxels on a lattice, the neuron at each, and the pixels that each stands for."""
        stored, rows = load_arrays(self.ledger.neurons / f"{z}{SUFFIX}"), self.rows(z)
        places, step = np.argwhere(stored["samples"]), int(stored["step"])
        neurons = _looked_up(rows[rows.is_current], "neuron", stored["samples"][*places.T])
        points = places * step + int(stored["offset"])
        return np.insert(points, 0, z, axis=1), neurons, step**2


def matched(pairs: pd.DataFrame) -> pd.Series:
    """The id of each object that keeps one.

    `pairs` has the `pixels` that an `object` shares with a `neuron` of some `size`.
    """
    object_size = (pairs.pixels * pairs.is_current).groupby(pairs.object).transform("sum")
    same = pairs[(2 * pairs.pixels >= pairs["size"]) & (2 * pairs.pixels >= object_size)]
    same = same.sort_values(["is_current", "pixels", "neuron"], ascending=[False, False, True])
    return same.drop_duplicates("object").drop_duplicates("neuron").set_index("object").neuron


def with_new_ids(
    kept: pd.Series, objects: np.ndarray, first_edited: int, next_id: int
) -> pd.Series:
    """The id of each of `objects`.

    Those from `first_edited` on are numbered by the edit that made them, and so are their new
    ids. Thus a later edit changes none, and the viewer shows the ones that the analysis will give.
    """
    new = np.setdiff1d(objects, kept.index.to_numpy(np.uint64))
    rows, others = new[new >= first_edited] - np.uint64(first_edited), new[new < first_edited]
    after_rows = int(rows.max()) + 1 if len(rows) else 0
    numbers = np.r_[np.arange(len(others), dtype=np.uint64) + np.uint64(after_rows), rows]
    return pd.concat([kept, pd.Series(numbers + np.uint64(next_id), new)])


def identify(
    objects: Planes,
    planes: Sequence[int],
    earlier: Identities,
    first_edited: int,
    anchorage: Anchorage,
    workers: Workers,
) -> pd.Series:
    """The id of each object. The ledger then holds these."""
    digests, sizes = _survey(objects, planes)
    unchanged = {z for z, digest in earlier.digests.items() if digests.get(z) == digest}
    # Ids that are out of use are known by their supervoxels alone.
    recalls = unchanged == earlier.digests.keys()

    def overlaps(z: int) -> Iterable[pd.DataFrame]:
        if z in unchanged:
            rows = earlier.rows(z)
            return [rows[rows.is_current | recalls].merge(objects(z))[[*_PAIR, "pixels"]]]
        return _sampled_overlaps(objects, digests, earlier, z, anchorage, workers)

    nothing = pd.DataFrame(columns=[*_PAIR, "pixels"]).astype("uint64")
    nothing = nothing.astype({"is_current": bool, "pixels": "int64"})
    pairs = add_up(
        [nothing, *(add_up([nothing, *overlaps(z)], _PAIR) for z in earlier.digests)], _PAIR
    )
    pairs["size"] = pairs.groupby("neuron").pixels.transform("sum")
    ids = with_new_ids(matched(pairs), sizes.index.to_numpy(), first_edited, earlier.next_id)

    def retired(z: int) -> Iterator[pd.DataFrame]:
        if recalls and z in unchanged:
            rows = earlier.rows(z)
            yield rows[~rows.neuron.isin(ids)].assign(is_current=False)

    _store(objects, ids, digests, sizes, earlier.next_id, anchorage, retired)
    return ids


def remember(objects: Planes, planes: Sequence[int], anchorage: Anchorage) -> Identities:
    """Start the ledger's ids, with the objects' own numbers."""
    digests, sizes = _survey(objects, planes)
    ids = pd.Series(sizes.index, sizes.index)
    return _store(objects, ids, digests, sizes, 1, anchorage, lambda z: ())


def _survey(objects: Planes, planes: Sequence[int]) -> tuple[dict[int, str], pd.Series]:
    """The digest of each plane's supervoxels, and the size of each object."""
    digests = {}

    def sizes_in(z: int) -> pd.DataFrame:
        nodes = objects(z)
        digests[z] = hashlib.sha256(nodes[["id", "pixels"]].to_numpy("<u8").tobytes()).hexdigest()
        return add_up([nodes[["object", "pixels"]]], ["object"])

    sizes = add_up(map(sizes_in, planes), ["object"])
    return digests, sizes.set_index("object").pixels


def _sampled_overlaps(
    objects: Planes,
    planes: Iterable[int],
    earlier: Identities,
    z: int,
    anchorage: Anchorage,
    workers: Workers,
) -> Iterator[pd.DataFrame]:
    voxels, neurons, pixels = earlier.samples(z)
    voxels = np.rint(anchorage.carried(voxels, earlier.placement))
    supervoxels = ids_at(anchorage.supervoxels, voxels, workers)
    reached = set(np.unique(voxels[:, 0]).tolist())
    for now in (now for now in planes if now in reached):
        found = _looked_up(objects(now), "object", supervoxels)
        is_shared = (voxels[:, 0] == now) & (found > 0) & (neurons > 0)
        shared = {"object": found[is_shared], "neuron": neurons[is_shared]}
        yield pd.DataFrame(shared).assign(is_current=True, pixels=pixels)


def _looked_up(rows: pd.DataFrame, column: str, supervoxels: np.ndarray) -> np.ndarray:
    """Within one plane, where the lower 32 bits of an id tell them apart. 0 if not listed."""
    values = pd.Series(rows[column].to_numpy(), rows.id.to_numpy().astype(np.uint32))
    return np.asarray(values.reindex(supervoxels.astype(np.uint32), fill_value=0), np.uint64)


def _store(
    objects: Planes,
    ids: pd.Series,
    digests: dict[int, str],
    sizes: pd.Series,
    next_id: int,
    anchorage: Anchorage,
    retired: Callable[[int], Iterable[pd.DataFrame]],
) -> Identities:
    workers, ledger = Workers(), anchorage.ledger
    folder, next_id = workers.scratch / "neurons", max(next_id, int(ids.max()) + 1)
    for z in digests:
        nodes = objects(z)
        known = {"neuron": ids[nodes.object].to_numpy(), "size": sizes[nodes.object].to_numpy()}
        rows = pd.concat([nodes[["id"]].assign(**known, is_current=True), *retired(z)])
        columns = {name: rows[name].to_numpy(kind) for name, kind in _COLUMNS.items()}
        save_arrays(folder / f"{z}{SUFFIX}", **columns, **_lattice(anchorage.supervoxels, z))
    about = {"next_id": next_id, "placement": anchorage.current}
    save_arrays(folder / _ABOUT, z=list(digests), digests=list(digests.values()), **about)
    pack(folder, to=ledger.neurons)
    return Identities(ledger, next_id, anchorage.current, digests)


def _lattice(supervoxels: Volume, z: int) -> dict[str, object]:
    """The supervoxels at every `step`th pixel. A coarser level gives them for little reading."""
    level = supervoxels.level_up_to(z, supervoxels.level_within(_SAMPLED_SIDE_PX))
    stride = max(_LEAST_STEP_PX >> level, 1)
    samples = supervoxels.read(z, level=level)[::stride, ::stride].astype(np.uint32)
    return {"samples": samples, "step": stride << level, "offset": (1 << level) // 2}
