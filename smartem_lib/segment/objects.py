"""A part of the region graph in nanometres, and the shapes of the objects in it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from smartem_lib.core.kinds import TISSUES
from smartem_lib.segment.agglomerate import node_indices

GAP_STEP = 3
"""The `step` of a link between supervoxels that do not touch."""
_GAP_AIM_NM = 70
_GAP_REACH_NM = 130
_GAP_LINKS = 8
_TIP_REACH_NM = 250
_LEAST_TIP_NM3 = 60**3
_OBJECTS_APART_NM = 1e4
_PRODUCTS = np.triu_indices(3)


class Links(NamedTuple):
    ends: np.ndarray
    """(n, 2) rows of supervoxels."""
    step: np.ndarray
    score: np.ndarray
    weight_nm: np.ndarray
    area_nm2: np.ndarray

    def where(self, kept: np.ndarray) -> "Links":
        return Links(*(column[kept] for column in self))

    def plus(self, other: "Links") -> "Links":
        return Links(*map(np.concatenate, zip(self, other, strict=True)))


@dataclass(frozen=True)
class Supervoxels:
    places_nm: np.ndarray
    """(n, 3)"""
    area_nm2: np.ndarray
    at_edge: np.ndarray
    """Whether each lies where what is known ends, so that its neuron may go on unseen."""
    tissues: np.ndarray
    section_nm: float
    links: Links

    @classmethod
    def of(cls, nodes: pd.DataFrame, edges: pd.DataFrame, voxel_nm: tuple[float, float]) -> Self:
        section_nm, pixel_nm = voxel_nm
        step = edges.step.to_numpy().clip(max=GAP_STEP - 1)
        links = Links(
            node_indices(nodes, edges),
            step,
            edges.score.to_numpy(float),
            edges.weight.to_numpy(float) * pixel_nm,
            edges.pixels.to_numpy() * pixel_nm * np.where(step == 0, section_nm, pixel_nm),
        )
        return cls(
            nodes[["z", "y", "x"]].to_numpy(float) * [section_nm, pixel_nm, pixel_nm],
            nodes.pixels.to_numpy(float) * pixel_nm**2,
            nodes.at_edge.to_numpy(bool),
            nodes[list(TISSUES)].to_numpy(float),
            section_nm,
            links,
        )

    @cached_property
    def moments(self) -> np.ndarray:
        """A row for each, which adds up over any set of them to what `Shapes` takes."""
        places = self.places_nm - self.places_nm.min(axis=0)
        products = places[:, _PRODUCTS[0]] * places[:, _PRODUCTS[1]]
        # Each counts as a round disc.
        products[:, 0] += self.section_nm**2 / 12
        products[:, [3, 5]] += self.area_nm2[:, None] / (4 * np.pi)
        columns = [np.ones(len(places)), places, products, self.at_edge, self.tissues]
        return np.asarray(np.column_stack(columns) * self.area_nm2[:, None] * self.section_nm)


class Shapes:
    """Of sets of supervoxels."""

    def __init__(self, supervoxels: Supervoxels, sets: np.ndarray, members: np.ndarray) -> None:
        shape = sets.max(initial=-1) + 1, len(supervoxels.area_nm2)
        sums = sparse.coo_array((np.ones(len(sets)), (sets, members)), shape) @ supervoxels.moments
        self.volume_nm3, means = sums[:, 0], sums[:, 1:] / sums[:, :1]
        centres, products, self.edge_share = means[:, :3], means[:, 3:9], means[:, 9]
        self.centres_nm = centres + supervoxels.places_nm.min(axis=0)
        self.tissues = means[:, 10:]
        spread = np.zeros((len(sums), 3, 3))
        spread[:, *_PRODUCTS] = products - centres[:, _PRODUCTS[0]] * centres[:, _PRODUCTS[1]]
        variances, axes = np.linalg.eigh(spread, "U")
        self.widths_nm = np.sqrt(variances.clip(min=1))
        """Along its three axes, the least first."""
        self.long_axis = axes[..., 2]


@dataclass(frozen=True)
class Objects:
    supervoxels: Supervoxels
    of: np.ndarray
    """Each supervoxel's object, numbered from 0 without a gap."""

    @cached_property
    def shapes(self) -> Shapes:
        return Shapes(self.supervoxels, self.of, np.arange(len(self.of)))

    @cached_property
    def _tree(self) -> KDTree:
        """A fourth axis keeps the objects apart."""
        return KDTree(np.column_stack([self.supervoxels.places_nm, self.of * _OBJECTS_APART_NM]))

    def around(self, rows: np.ndarray, reach_nm: float) -> Shapes:
        """For each of these supervoxels, the part of its object that lies within reach."""
        near = KDTree(self._tree.data[rows]).sparse_distance_matrix(
            self._tree, reach_nm, output_type="ndarray"
        )
        return Shapes(self.supervoxels, near["i"], near["j"])

    def gap_links(self) -> Links:
        """From each end of an object to what lies just ahead of it."""
        places, tips = self.supervoxels.places_nm, self._tips()
        heading = unit(places[tips] - self.around(tips, _TIP_REACH_NM).centres_nm)
        targets = np.flatnonzero(self.shapes.volume_nm3[self.of] >= _LEAST_TIP_NM3)
        _, found = KDTree(places[targets]).query(
            places[tips] + _GAP_AIM_NM * heading, _GAP_LINKS, distance_upper_bound=_GAP_REACH_NM
        )
        tip, rank = np.nonzero(found < len(targets))
        ends = np.column_stack([tips[tip], targets[found[tip, rank]]])
        ends = ends[self.of[ends[:, 0]] != self.of[ends[:, 1]]]
        return Links(ends, np.full(len(ends), GAP_STEP), *np.zeros((3, len(ends))))

    def _tips(self) -> np.ndarray:
        """The outermost supervoxels along each object's long axis, and along z."""
        places = self.supervoxels.places_nm
        along = np.einsum("ij,ij->i", places, self.shapes.long_axis[self.of])
        tips = np.unique(
            [highest(self.of, way * at) for at in (along, places[:, 0]) for way in (1, -1)]
        )
        is_large = self.shapes.volume_nm3[self.of[tips]] >= _LEAST_TIP_NM3
        return np.asarray(tips[is_large & ~self.supervoxels.at_edge[tips]])


def highest(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each group that occurs, in rising order, the place of its highest value."""
    order = np.lexsort([values, groups])
    return np.asarray(order[np.diff(groups[order], append=-1) != 0])


def unit(vectors: np.ndarray) -> np.ndarray:
    """Those that are shorter than a nanometre have no direction, and stay short."""
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(min=1))
