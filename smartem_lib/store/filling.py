"""Filling the aligned volumes, so that no block is written twice for the same inputs."""

import shutil
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from smartem_lib.core.geometry import Box
from smartem_lib.core.workers import Workers
from smartem_lib.store.progress import Progress
from smartem_lib.store.results import Results
from smartem_lib.store.volume import Volume, build_pyramids

_PLANE = "plane"


class Piece(NamedTuple):
    """The blocks of one plane that one task writes."""

    z: int
    boxes: Sequence[Box]
    item: Any
    key: str | None = None
    """By default, that of its plane."""

    @property
    def name(self) -> str:
        return f"{self.boxes[0].top} {self.boxes[0].left}"


def plane_key(results: Results, volume: str, z: int) -> str | None:
    """It changes whenever the plane does."""
    return Progress(results.progress(volume, z)).read().get(_PLANE)


def keep_only(results: Results, name: str, planes: Collection[int]) -> None:
    """Empty every other plane of a volume."""
    volume = Volume(results.volume(name))
    for z in set(range(volume.depth)).difference(planes):
        results.progress(name, z).unlink(missing_ok=True)
        volume.erase(z)
    if not any(volume.filled_blocks([z]) for z in planes):
        shutil.rmtree(results.progress(name), ignore_errors=True)


class Filling:
    """Of volumes that the same tasks write."""

    def __init__(self, results: Results, *names: str) -> None:
        self.volumes = {name: Volume(results.volume(name)) for name in names}
        self._results = results

    def is_filled(self, z: int, key: str) -> bool:
        return self._finished(z).get(_PLANE) == key

    def fill(
        self,
        keys: Mapping[int, str],
        pieces: Iterable[Piece],
        write: Callable[[Any], object],
        workers: Workers,
        label: str,
    ) -> None:
        """Afterwards the planes in `keys`, with their pyramids, hold `pieces` and nothing else."""
        by_plane: dict[int, list[Piece]] = {z: [] for z in keys}
        for piece in pieces:
            by_plane[piece.z].append(piece._replace(key=piece.key or keys[piece.z]))
        todo, changed = [], {}
        for z, own in by_plane.items():
            finished = self._finished(z)
            stale = [piece for piece in own if finished.get(piece.name) != piece.key]
            kept = {piece.name for piece in own}.difference(piece.name for piece in stale)
            self._note(z, dict.fromkeys({_PLANE, *finished} - kept))
            # After a kill, it is not known how far the pyramid had come.
            rewritten = stale if _PLANE in finished else own
            changed[z] = [box for piece in rewritten for box in piece.boxes] + self._erase_others(
                z, own
            )
            todo += stale
        for piece, _ in zip(
            todo, workers.stream(write, [p.item for p in todo], label), strict=True
        ):
            self._note(piece.z, {piece.name: piece.key})
        build_pyramids(list(self.volumes.values()), changed, workers)
        for z, key in keys.items():
            self._note(z, {_PLANE: key})

    def _erase_others(self, z: int, pieces: Sequence[Piece]) -> list[Box]:
        wanted, erased = {box for piece in pieces for box in piece.boxes}, []
        for volume in self.volumes.values():
            for level in range(volume.levels):
                above = {volume.block_above(box, level) for box in wanted}
                for box in set(volume.filled_blocks([z], level)) - above:
                    volume.erase(z, box, level)
                    erased += [box] * (level == 0)
        return erased

    def _finished(self, z: int) -> dict[str, str]:
        notes = (set(self._progress(name, z).read().items()) for name in self.volumes)
        return dict(set.intersection(*notes))

    def _note(self, z: int, keys: Mapping[str, str | None]) -> None:
        for name in self.volumes:
            self._progress(name, z).note(keys)

    def _progress(self, volume: str, z: int) -> Progress:
        return Progress(self._results.progress(volume, z))
