"""The shipped agglomeration on a large synthetic graph: its memory, and whether chunks change it.

The graph is of a made-up neuropil with the statistics of the mouse `tune` sections: 360 supervoxels
in a square of 6 um, 10.6 edges for each, a few huge neurons among many small, and scores that
mislead as often. Memory is the proportional set size of all processes together.
"""

import multiprocessing
import tempfile
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyarrow.parquet as pq

from benchmarks.common import options, report
from smartem_lib.config.analysis import Agglomerate, Compute
from smartem_lib.jobs.workers import DaskWorkers
from smartem_lib.metrics.vi import variation_of_information
from smartem_lib.segment.agglomerate import Graph
from smartem_lib.segment.chunked_graph import (
    CHUNK_NM,
    ChunkedGraph,
    chunk_graph,
)
from smartem_lib.segment.hierarchy import cluster_by_mean
from smartem_lib.segment.neurons import measure_neurons
from smartem_lib.store.graph import Assignment
from smartem_lib.store.tables import load_table, write_parts, write_table
from smartem_lib.store.volume import SECTION_SHIFT

PIXEL_NM, SPACING_PX, EDGES_PER_NODE = 6, 54, 10.6
THRESHOLD = Agglomerate().threshold
# (step, down, right, the share of such pairs that touch)
NEIGHBOURS = [
    (0, 0, 1, 1),
    (0, 1, 0, 1),
    (0, 1, 1, 0.8),
    (1, 0, 0, 1),
    (1, 0, 1, 0.55),
    (1, 1, 0, 0.55),
    (2, 0, 0, 1),
    (2, 0, -1, 0.55),
    (2, -1, 0, 0.55),
    *(
        (step, side * down, side * right, 0.53)
        for step, side in ((1, -1), (2, 1))
        for down, right in ((0, 1), (1, 0))
    ),
    *((step, side, side, 0.37) for step in (1, 2) for side in (1, -1)),
]


def scattered(*keys):
    """A number from 0 to 1 that depends on nothing but these whole numbers."""
    state = np.uint64(1)
    for key in np.broadcast_arrays(*keys):
        state = (state + key.astype(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        state ^= state >> np.uint64(29)
    return state / 2.0**64


def true_neurons(z, side):
    """Fibres along z that end now and then, bundles of them, and processes that run across."""
    y, x = np.indices((side, side))
    length = 3 + 120 * scattered(y, x, 1) ** 2
    neuron = scattered(y, x, (z + 500 * scattered(y, x, 2)) // length, 3)
    neuron = np.where(scattered(y // 3, x // 3, 4) < 0.1, scattered(y // 3, x // 3, 5), neuron)
    for number, (along, across) in enumerate(((y, x), (x, y))):
        course = across, (z + along // 7 + across) // 4, along // 90, number
        neuron = np.where(scattered(*course, 6) < 0.04, scattered(*course, 7), neuron)
    return neuron


def made_up_section(side, z):
    rng, (y, x) = np.random.default_rng(z), np.indices((side, side))
    planes = range(max(z - 2, 0), z + 1)
    ids = {p: (y * side + x + 1 + (p << SECTION_SHIFT)).astype(np.uint64) for p in planes}
    neurons, tables = {plane: true_neurons(plane, side) for plane in planes}, []
    for step, down, right, share in (n for n in NEIGHBOURS if n[0] <= z):
        inside = (y - down >= 0) & (y - down < side) & (x - right >= 0) & (x - right < side)
        here = np.nonzero(inside & (rng.random(y.shape) < share))
        there = here[0] - down, here[1] - right
        is_same, count = neurons[z][here] == neurons[z - step][there], len(here[0])
        score = np.where(is_same, rng.beta(2.2, 1.1, count), rng.beta(0.45, 5, count))
        is_under = step > 0 and (down, right) == (0, 0)
        pixels = np.ceil(rng.lognormal(6.5 if is_under else 3.3, 1.1, count)).astype(int)
        weight = np.sqrt(pixels) / step if step else pixels.astype(float)
        ends = {"a": ids[z - step][there], "b": ids[z][here]}
        tables.append(
            pd.DataFrame(ends).assign(step=step, pixels=pixels, score=score, weight=weight)
        )
    places = {"y": (y.ravel() + 0.5) * SPACING_PX, "x": (x.ravel() + 0.5) * SPACING_PX}
    sizes = np.ceil(rng.lognormal(7, 1.5, y.size)).astype(int)
    nodes = [
        pd.DataFrame({"id": ids[p].ravel(), "pixels": sizes, "z": p, **places}) for p in planes
    ]
    return pd.concat(nodes, ignore_index=True), pd.concat(tables, ignore_index=True)


def write_graph(folder, side, depth, workers, chunk_px=CHUNK_NM / PIXEL_NM, **chunk):
    """Returns the number of edges."""
    planes, make = range(depth), partial(made_up_section, side)
    nodes, edges = folder / "supervoxels.parquet", folder / "edges.parquet"
    sections = workers.stream(make, planes, "nodes")
    write_parts(nodes, (own[own.z == z] for z, (own, _) in enumerate(sections)))
    write_parts(edges, (own for _, own in workers.stream(make, planes, "edges")))
    chunk_graph(nodes, edges, planes, CHUNK_NM / chunk_px, folder / "chunks", workers, **chunk)
    return pq.read_metadata(edges).num_rows


def join(folder, workers, threshold=THRESHOLD):
    graph, clusters = ChunkedGraph.load(folder / "chunks"), folder / "clusters.parquet"
    cluster_by_mean(graph, threshold, clusters, workers)
    nodes, voxel_nm = folder / "supervoxels.parquet", (30, PIXEL_NM)
    neurons = measure_neurons(nodes, Assignment(clusters), graph.planes, voxel_nm, workers)
    write_table(folder / "neurons.parquet", neurons)
    return neurons


def vi_to_whole_bits(folder, threshold=THRESHOLD):
    nodes, edges = (load_table(folder / f"{name}.parquet") for name in ("supervoxels", "edges"))
    whole = Graph.of(nodes, edges).cluster(threshold) + 1
    chunked = Assignment(folder / "clusters.parquet").of(nodes.id)
    return variation_of_information(whole, chunked).total / np.log(2)


def join_on_dask(folder, cores):
    with DaskWorkers(Compute(), cores, folder / "scratch") as workers:
        join(folder, workers)


def measure(folder, cores):
    """In a process of its own, with workers of its own."""
    process = multiprocessing.get_context("spawn").Process(
        target=join_on_dask, args=(folder, cores)
    )
    started, peak_bytes = time.perf_counter(), 0
    process.start()
    watched = psutil.Process(process.pid)
    while process.is_alive():
        with suppress(psutil.NoSuchProcess):
            family = [watched, *watched.children(recursive=True)]
            peak_bytes = max(peak_bytes, sum(each.memory_full_info().pss for each in family))
        time.sleep(0.1)
    if process.exitcode:
        raise RuntimeError("the agglomeration failed")
    neurons = load_table(folder / "neurons.parquet")
    return {
        "peak_bytes": peak_bytes,
        "seconds": round(time.perf_counter() - started, 1),
        "supervoxels": int(neurons.supervoxels.sum()),
        "neurons": len(neurons),
        "largest_neuron_supervoxels": int(neurons.supervoxels.max()),
    }


if __name__ == "__main__":
    chosen = options(__doc__, edges=31e6, sections=94, cores=2)
    sizes = {}
    for name, wanted in (("tenth", chosen.edges / 10), ("whole", chosen.edges)):
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            side = round((wanted / EDGES_PER_NODE / chosen.sections) ** 0.5) + 1
            with DaskWorkers(Compute(), chosen.cores) as workers:
                edges = write_graph(folder, side, chosen.sections, workers)
            sizes[name] = {
                "edges": edges,
                "chunks": len(ChunkedGraph.load(folder / "chunks").chunks),
            }
            sizes[name] |= measure(folder, chosen.cores)
            if name == "tenth":
                vi_bits = vi_to_whole_bits(folder)
    ratio = sizes["whole"]["peak_bytes"] / sizes["tenth"]["peak_bytes"]
    report(
        sizes["whole"]
        | {"memory_ratio": ratio, "vi_to_whole_bits": vi_bits, "tenth": sizes["tenth"]}
    )
