"""A neuron's whole skeleton: for Neuroglancer, and as SWC for other programs."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from osteoid import Skeleton

_TICK_NM = 200
_JOIN_NM = 300
SKELETON_INFO = {
    "@type": "neuroglancer_skeletons",
    "transform": np.eye(3, 4).ravel().tolist(),
    "vertex_attributes": [{"id": "radius", "data_type": "float32", "num_components": 1}],
}


def load_skeleton(path: Path) -> Skeleton:
    attributes = SKELETON_INFO["vertex_attributes"]
    return Skeleton.from_precomputed(path.read_bytes(), vertex_attributes=attributes)


def path_length_um(skeleton: Path) -> float:
    stored = load_skeleton(skeleton)
    steps = np.diff(stored.vertices[stored.edges.astype(int).reshape(-1, 2)], axis=1)
    return float(np.linalg.norm(steps, axis=-1).sum() / 1000)


def write_skeleton(layer: Path, swc: Path, neuron: int, pieces: Sequence[bytes]) -> list[Path]:
    attributes = SKELETON_INFO["vertex_attributes"]
    skeleton = _joined([Skeleton.from_precomputed(p, vertex_attributes=attributes) for p in pieces])
    order, parents = _walk(skeleton)
    # navis takes each edge as (parent, child), and loses those that run the other way.
    children = np.flatnonzero(parents >= 0)
    edges = np.column_stack([parents[children], children])
    (layer / str(neuron)).write_bytes(as_precomputed(skeleton, edges))
    (swc / f"{neuron}.swc").write_text(_as_swc(skeleton, order, parents))
    return [layer / str(neuron), swc / f"{neuron}.swc"]


def _joined(pieces: list[Skeleton]) -> Skeleton:
    import kimimaro  # Slow to import, and the report only reads skeletons.

    skeleton = pieces[0]
    if len(pieces) > 1:
        skeleton = Skeleton.simple_merge(pieces).consolidate()
        skeleton = kimimaro.postprocess(skeleton, dust_threshold=0, tick_threshold=_TICK_NM)
    elif len(skeleton.edges) == len(skeleton.vertices) - 1:
        return skeleton  # One tree already.
    return kimimaro.join_close_components(skeleton, radius=_JOIN_NM)


def as_precomputed(skeleton: Skeleton, edges: np.ndarray) -> bytes:
    attributes, edges = SKELETON_INFO["vertex_attributes"], edges.astype(np.uint32)
    slim = Skeleton(skeleton.vertices, edges, skeleton.radii, extra_attributes=attributes)
    return bytes(slim.to_precomputed())


def _walk(skeleton: Skeleton) -> tuple[list[int], np.ndarray]:
    """The nodes with parents before their children, and each node's parent or else -1."""
    # Most skeletons are so small that a graph library's own checks would take longer than this.
    neighbours: list[list[int]] = [[] for _ in range(len(skeleton.vertices))]
    for a, b in skeleton.edges.tolist():
        neighbours[a].append(b)
        neighbours[b].append(a)
    parents: dict[int, int] = {}
    for root in range(len(neighbours)):
        reached = [(root, -1)]
        while reached:
            node, parent = reached.pop()
            if node not in parents:
                parents[node] = parent
                reached += [(other, node) for other in neighbours[node]]
    return list(parents), np.array([parents[node] for node in range(len(neighbours))], int)


def _as_swc(skeleton: Skeleton, order: Sequence[int], parents: np.ndarray) -> str:
    """Parts that do not touch each have a root."""
    # osteoid's writer stamps each file with the time, and drops a node that has no edge.
    number = np.argsort(order) + 1
    links = np.where(parents >= 0, number[parents], -1)
    rows = np.column_stack([number, skeleton.vertices, skeleton.radii, links])[order].tolist()
    # navis reads the units from a line of exactly this form.
    lines = ["# id type x y z radius parent, in nanometres", '# Meta: {"units": "1 nanometer"}']
    lines += ["{:.0f} 0 {:.1f} {:.1f} {:.1f} {:.1f} {:.0f}".format(*row) for row in rows]
    return "\n".join([*lines, ""])
