"""Segmentation and agglomeration of arrays in memory."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import fastremap
import numpy as np
import pandas as pd

from smartem_lib.config.analysis import Agglomerate
from smartem_lib.core.arguments import (
    check_pixel_nm,
    check_same_shape,
    checked_image,
    checked_labels,
)
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.levels import standardised
from smartem_lib.core.resample import resize
from smartem_lib.core.workers import Workers
from smartem_lib.nets.borders import predict_borders, with_dark_membranes
from smartem_lib.nets.model import load_model
from smartem_lib.nets.model_file import starter_path
from smartem_lib.segment.agglomerate import SURE_SCORE, Graph
from smartem_lib.segment.clusters import clusters_at
from smartem_lib.segment.joins import joins_of
from smartem_lib.segment.neurons import numbered_by_size
from smartem_lib.segment.region_graph import measure_planes
from smartem_lib.segment.scores import score_graph
from smartem_lib.segment.segmenter import Segmenter
from smartem_lib.store.arrays import Folders
from smartem_lib.store.tables import load_table
from smartem_lib.store.tiles import to_bytes
from smartem_lib.store.volume import SECTION_SHIFT, Volume

Membranes = Literal["auto", "dark", "bright"]
_BLOCK_PX = 1024
_THICKEST_NM = 10_000


def segment_image(
    image: np.ndarray,
    pixel_nm: float,
    dwell_ns: np.ndarray | float | None = None,
    *,
    membranes: Membranes = "auto",
    model: str | Path | None = None,
) -> np.ndarray:
    """The 2D segments of a (y, x) image of any gain and offset, as uint32 labels from 1.

    `pixel_nm` is the pixel size in nm. For a fused image, `dwell_ns` is the (y, x) beam time of
    each pixel. `model` is a border model's file, and by default the starter model. Padding
    of one constant value gets the label 0.

    >>> labels = segment_image(image, pixel_nm=6)
    >>> labels.shape, bool(variation_of_information(true_labels, labels).merge < 0.1)
    ((512, 512), True)
    """
    check_pixel_nm(pixel_nm)
    dark = with_dark_membranes([checked_image("image", image)], pixel_nm, membranes)[0]
    dwells = (
        None if dwell_ns is None or np.ndim(dwell_ns) == 0 else checked_image("dwell_ns", dwell_ns)
    )
    if dwells is not None:
        check_same_shape("dwell_ns", dwells, dark.shape)
        if dwells.min() <= 0:
            raise SmartEMError(
                "dwell_ns: has dwells of 0 or less. Give the total ns of each pixel."
            )
    network = load_model(Path(model or starter_path("borders")), "borders")
    return Segmenter(network, pixel_nm).of_unpadded(dark, dwells)


def agglomerate_segments(
    images: np.ndarray,
    segments: np.ndarray,
    pixel_nm: float,
    *,
    section_nm: float = 30,
    threshold: float = Agglomerate().threshold,
    membranes: Membranes = "auto",
) -> np.ndarray:
    """Join the 2D segments of aligned sections into 3D neurons, by the starter models.

    `images` and `segments` are (z, y, x), and `section_nm` is the sections' thickness. A label
    stands for one segment within its own section only, and 0 for none. The result is (z, y, x)
    uint32, with the largest neuron as 1. A higher `threshold` gives more splits and fewer merges.

    >>> segments = np.array([segment_image(section, pixel_nm=6) for section in sections])
    >>> neurons = agglomerate_segments(sections, segments, pixel_nm=6)
    >>> bool(np.mean(neurons[0] == neurons[2]) > 0.8)
    True
    """
    check_pixel_nm(pixel_nm)
    stack, segments = checked_image("images", images, 3), checked_labels("segments", segments)
    check_same_shape("segments", segments, stack.shape)
    if not 0 <= threshold <= 1:
        raise SmartEMError(f"threshold: is {threshold}. Give a probability from 0 to 1.")
    if not 0 < section_nm <= _THICKEST_NM:
        raise SmartEMError(f"section_nm: is {section_nm}. Give the thickness in nanometres.")
    if not segments.any():
        return np.zeros(stack.shape, np.uint32)
    dark = with_dark_membranes(list(stack), pixel_nm, membranes)
    model, voxel_nm = load_model(starter_path("borders"), "borders"), (section_nm, pixel_nm)
    borders = [predict_borders(model, image, None, pixel_nm)[0] for image in dark]
    nodes, edges, voxels = graph_of_arrays(dark, borders, segments, voxel_nm)
    ids, objects = nodes.id.to_numpy(), Graph.of(nodes, edges).cluster(SURE_SCORE)
    joins = joins_of(nodes, edges, objects, starter_path("joiner"), voxel_nm)
    clusters = clusters_at(ids, objects, joins, threshold)
    neurons = np.r_[0, numbered_by_size(clusters, nodes.pixels.to_numpy())].astype(np.uint32)
    return np.asarray(neurons[np.searchsorted(ids, voxels, side="right")])


def graph_of_arrays(
    images: Sequence[np.ndarray],
    borders: Sequence[np.ndarray],
    segments: np.ndarray,
    voxel_nm: tuple[float, float],
) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """The supervoxels and the edges, as the workflow measures them, and each voxel's supervoxel."""
    voxels, types = segments.astype(np.uint64), ("uint8", "uint8", "uint64")
    planes = [z for z, labels in enumerate(segments) if labels.any()]
    with tempfile.TemporaryDirectory() as scratch:
        volumes = {
            name: Volume.create(Path(scratch, name), segments.shape, dtype, voxel_nm, _BLOCK_PX)
            for name, dtype in zip(("fused", "borders", "supervoxels"), types, strict=True)
        }
        for z, (image, border) in enumerate(zip(images, borders, strict=True)):
            numbers = fastremap.renumber(voxels[z])[0].astype(np.uint64)
            voxels[z] = (numbers + np.uint64(z << SECTION_SHIFT)) * (numbers > 0)
            volumes["fused"].write_plane(z, np.maximum(standardised(image), 1))
            volumes["borders"].write_plane(z, to_bytes(resize(border, image.shape)))
            volumes["supervoxels"].write_plane(z, voxels[z])
        measured, nodes, edges = (Path(scratch, name) for name in ("measured", "nodes", "edges"))
        models = starter_path("affinities"), starter_path("kinds")
        measure_planes(volumes, planes, planes, *models, measured, Workers())
        score_graph(Folders(measured), planes, "affinities", nodes, edges, Workers())
        return load_table(nodes), load_table(edges), voxels
