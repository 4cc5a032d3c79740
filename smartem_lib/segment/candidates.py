"""The pairs of objects that may be one neuron, and what the joiner is told of each."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from smartem_lib.config.analysis import THIN_SECTION_NM
from smartem_lib.core.kinds import TISSUES
from smartem_lib.segment.objects import GAP_STEP, Links, Objects, Shapes, highest, unit

_LEAST_SCORE = 0.03
_LEAST_ENCLOSURE = 0.4
_REACHES_NM = (200, 600)
_BRIDGE_NM3 = 100**3
_FLOOR = 0.003

Features = Iterator[tuple[str, np.ndarray]]


class Candidates(NamedTuple):
    ends: np.ndarray
    """(n, 2): the supervoxels at the best link of each pair. The smaller object's comes first."""
    features: dict[str, np.ndarray]


def candidates_of(objects: Objects, links: Links) -> Candidates:
    """`links` are all those between two objects."""
    contacts = _Contacts(objects, links)
    features = dict(contacts.features())
    is_likely = (
        (contacts.best_score > _LEAST_SCORE)
        | (features["gap_links"] > 0)
        | (np.maximum(features["smaller_ringed"], features["larger_ringed"]) > _LEAST_ENCLOSURE)
    )
    ends = contacts.ends[is_likely]
    features = {name: values[is_likely] for name, values in features.items()}
    features |= dict(_shape_features(objects, ends))
    # A loose spine has to choose among the dendrites, whatever else it touches.
    for name in ("mean", "best_score"):
        merit = np.exp(features[name]) * features["whole_same_kind"]
        features |= dict(_rivals(f"kindred_{name}", objects.of[ends[:, 0]], merit))
    features["is_thin"] = np.full(len(ends), objects.supervoxels.section_nm <= THIN_SECTION_NM)
    return Candidates(ends, features)


def _rivals(name: str, smaller: np.ndarray, merit: np.ndarray) -> Features:
    """The best other pair that the smaller object has with a larger one."""
    first, others = highest(smaller, merit), merit.copy()
    others[first] = 0
    best, second = np.zeros((2, smaller.max(initial=0) + 1))
    best[smaller[first]] = merit[first]
    np.maximum.at(second, smaller, others)
    rival = best[smaller]
    rival[first] = second[smaller[first]]
    yield f"rival_{name}", _faint(rival)
    yield f"lead_{name}", _faint(merit) - _faint(rival)


class _Contacts:
    """The links, summed for each pair of objects."""

    def __init__(self, objects: Objects, links: Links) -> None:
        self._objects, self._links, volumes = objects, links, objects.shapes.volume_nm3
        self._count = len(volumes)
        rank = np.argsort(np.argsort(volumes, kind="stable"))[objects.of[links.ends]]
        ends = np.where(rank[:, :1] < rank[:, 1:], links.ends, links.ends[:, ::-1])
        keys, self._pair = np.unique(objects.of[ends] @ [self._count, 1], return_inverse=True)
        self._sides = np.divmod(keys, self._count)
        self._best = highest(self._pair, (links.score + _FLOOR) * links.weight_nm)
        self.ends = ends[self._best]
        self.best_score = links.score[highest(self._pair, links.score)]

    def _sum(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._pair, values, len(self.ends))

    def _total(self, values: np.ndarray) -> np.ndarray:
        """Over all the pairs of each object."""
        return np.bincount(np.concatenate(self._sides), np.tile(values, 2), self._count)

    def features(self) -> Features:
        links, supervoxels = self._links, self._objects.supervoxels
        weight, support = self._sum(links.weight_nm), self._sum(links.weight_nm * links.score)
        mean = support / (weight + 1)
        yield from {"weight": np.log1p(weight), "support": np.log1p(support)}.items()
        yield from {"mean": _faint(mean), "best_score": _faint(self.best_score)}.items()
        yield "mean_square", _faint(self._sum(links.weight_nm * links.score**2) / (weight + 1))
        yield "gap_links", np.log1p(self._sum(links.step == GAP_STEP))
        areas = []
        for step in range(GAP_STEP):
            area = self._sum(links.area_nm2 * (links.step == step))
            linked = self._sum(links.area_nm2 * links.score * (links.step == step))
            yield f"area_{step}", np.log1p(area / 100)
            yield f"linked_area_{step}", np.log1p(linked / 100)
            yield f"mean_{step}", _faint(linked / (area + 1))
            areas.append(area)
        best = links.where(self._best)
        yield from {"link_score": _faint(best.score), "link_is_within": best.step == 0}.items()
        yield "bridges", _faint(self._bridges(mean))
        volumes = self._objects.shapes.volume_nm3
        for name, side, end in zip(("smaller", "larger"), self._sides, self.ends.T, strict=True):
            yield f"{name}_ringed", areas[0] / (self._total(areas[0])[side] + 1)
            yield f"{name}_capped", areas[1] / (self._total(areas[1])[side] + 1)
            yield f"{name}_support_share", _faint(support / (self._total(support)[side] + 1))
            yield f"{name}_link_share", _faint(best.area_nm2 / supervoxels.area_nm2[end])
            surface = self._total(areas[0] + areas[1])[side]
            yield f"{name}_thickness", np.log(volumes[side] / (surface + 1000))
            yield (
                f"{name}_openness",
                _faint((self._total(support) / (self._total(weight) + 1))[side]),
            )
        yield from _rivals("mean", self._sides[0], mean)
        yield from _rivals("support", self._sides[0], support / 1000)

    def _bridges(self, mean: np.ndarray) -> np.ndarray:
        """The strength of the ways from one to the other through a scrap, as a neck leaves them."""
        is_scrap = self._objects.shapes.volume_nm3 < _BRIDGE_NM3
        scrap, other = np.concatenate(self._sides), np.concatenate(self._sides[::-1])
        kept = is_scrap[scrap] & (np.tile(mean, 2) > _LEAST_SCORE)
        steps = sparse.csr_array(
            (np.tile(mean, 2)[kept], (other[kept], scrap[kept])), (self._count,) * 2
        )
        return np.sqrt(steps[self._sides[0]].multiply(steps[self._sides[1]]).sum(axis=1))


def _shape_features(objects: Objects, ends: np.ndarray) -> Features:
    supervoxels = objects.supervoxels
    places = supervoxels.places_nm[ends.T]
    distance_nm = np.linalg.norm(places[1] - places[0], axis=1)
    radii_nm = np.sqrt(supervoxels.area_nm2[ends.T] / np.pi)
    yield "distance", np.log1p(distance_nm)
    yield "distance_in_radii", np.log((distance_nm + 10) / radii_nm.sum(axis=0))
    yield from zip(("smaller_radius", "larger_radius"), np.log(radii_nm), strict=True)
    yield from _meeting("whole", objects.shapes, objects.of[ends.T], places)
    rows, where = np.unique(ends.T, return_inverse=True)
    for reach_nm in _REACHES_NM:
        yield from _meeting(f"{reach_nm}nm", objects.around(rows, reach_nm), where, places)


def _meeting(scale: str, shapes: Shapes, sides: np.ndarray, places: np.ndarray) -> Features:
    """How two shapes meet at two places: whether each ends there, and points at the other."""
    outward = places - shapes.centres_nm[sides]
    ahead = [unit(vectors) for vectors in outward]
    across = unit(places[1] - places[0])
    between = unit(shapes.centres_nm[sides[1]] - shapes.centres_nm[sides[0]])
    for number, (name, side) in enumerate(zip(("smaller", "larger"), sides, strict=True)):
        prefix, widths = f"{name}_{scale}", shapes.widths_nm[side]
        yield f"{prefix}_volume", np.log(shapes.volume_nm3[side])
        for axis, word in enumerate(("thinnest", "middle", "longest")):
            yield f"{prefix}_{word}", np.log(widths[:, axis])
        yield f"{prefix}_at_edge", np.sqrt(shapes.edge_share[side])
        yield f"{prefix}_ends", np.linalg.norm(outward[number], axis=1) / widths[:, 2]
        yield f"{prefix}_aims", _dot(ahead[number], across) * (1 - 2 * number)
        yield f"{prefix}_lies_along", np.abs(_dot(shapes.long_axis[side], between))
        for tissue, share in zip(TISSUES, shapes.tissues[side].T, strict=True):
            yield f"{prefix}_{tissue}", share
    yield f"{scale}_facing", -_dot(*ahead)
    yield f"{scale}_parallel", np.abs(_dot(*shapes.long_axis[sides]))
    # A spine, a shaft and a cell body may be one cell.
    first, second = shapes.tissues[sides] @ [[1, 0, 0], [0, 1, 0], [0, 1, 0], [0, 0, 1], [0, 1, 0]]
    yield f"{scale}_same_kind", _dot(first, second)
    yield f"{scale}_other_kind", first.sum(axis=1) * second.sum(axis=1) - _dot(first, second)


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("ij,ij->i", first, second))


def _faint(shares: np.ndarray) -> np.ndarray:
    """Most of what tells pairs apart lies near 0."""
    return np.asarray(np.log(shares + _FLOOR))
