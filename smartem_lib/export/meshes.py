"""A neuron's whole mesh: for Neuroglancer, and as PLY for other programs.

Neuroglancer's older format is simpler, but its files are named ID:0, which Windows cannot hold.
"""

import struct
from collections.abc import Sequence
from pathlib import Path

import DracoPy
import numpy as np
import zmesh

_BITS = 16
MESH_INFO = {
    "@type": "neuroglancer_multilod_draco",
    "vertex_quantization_bits": _BITS,
    "transform": np.eye(3, 4).ravel().tolist(),
    "lod_scale_multiplier": 1,
}
NO_MESH = struct.pack("<6fIf3f5I", 1, 1, 1, 0, 0, 0, 1, 1, 0, 0, 0, 1, 0, 0, 0, 0)
"""An index whose one fragment is empty."""


def write_mesh(layer: Path, ply: Path, neuron: int, pieces: Sequence[bytes]) -> list[Path]:
    meshes = [zmesh.Mesh.from_precomputed(piece) for piece in pieces]
    mesh = zmesh.Mesh.concatenate(*meshes).consolidate() if len(meshes) > 1 else meshes[0]
    corner, extent = mesh.vertices.min(axis=0), np.ptp(mesh.vertices, axis=0).clip(1)
    steps = np.rint((mesh.vertices - corner) / extent * (2**_BITS - 1)).astype(np.uint32)
    encoded = DracoPy.encode(steps, mesh.faces, quantization_bits=_BITS, compression_level=1)
    # One level of detail, with one fragment at the grid's origin.
    index = struct.pack("<6fIf3f5I", *extent, *corner, 1, 1, 0, 0, 0, 1, 0, 0, 0, len(encoded))
    contents = {
        layer / str(neuron): encoded,
        layer / f"{neuron}.index": index,
        ply / f"{neuron}.ply": mesh.to_ply(),
    }
    for path, content in contents.items():
        path.write_bytes(content)
    return list(contents)
