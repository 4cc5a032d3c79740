"""The stage that measures supervoxels, and how they meet within and across sections."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from smartem_lib.geometry import Box
from smartem_lib.job import Job
from smartem_lib.segment.tally import add_up, tally
from smartem_lib.store.tables import write_table
from smartem_lib.store.volume import Volume

_KEYS = {"nodes": ["id"], "contacts": ["a", "b"], "overlaps": ["a", "b", "step"]}


def graph_stage(job: Job) -> None:
    volumes = {
        name: Volume(job.project.volume(name)) for name in ("supervoxels", "borders", "depth")
    }
    for section in job.sections:
        earlier = [job.params["z"][name] for name in job.params["earlier"][section.name]]
        task = partial(measure_block, volumes, section.index, earlier)
        parts = job.workers.map(task, volumes["supervoxels"].blocks(), f"graph {section.name}")
        for name, keys in _KEYS.items():
            write_table(
                job.project.work(section.name, f"{name}.parquet"),
                add_up((p[name] for p in parts), keys),
            )


def measure_block(
    volumes: Mapping[str, Volume], z: int, earlier: Sequence[int], box: Box
) -> dict[str, pd.DataFrame]:
    """`earlier` lists the planes to link to, nearest first. All sums are exact integers."""
    wide = box._replace(bottom=box.bottom + 1, right=box.right + 1)
    padded = volumes["supervoxels"].read(z, wide)
    labels = np.ascontiguousarray(padded[:-1, :-1])
    depth = volumes["depth"].read(z, box)
    y, x = np.indices(box.shape, np.int32) + box.origin.astype(np.int32)[:, None, None]
    overlaps = [tally({"a": labels[:0], "b": labels[:0]}, axis=depth[:0]).assign(step=0)]
    for step, other in enumerate(earlier, 1):
        axis = np.minimum(depth, volumes["depth"].read(other, box))
        keys = {"a": volumes["supervoxels"].read(other, box), "b": labels}
        overlaps.append(tally(keys, axis=axis).assign(step=step))
    return {
        "nodes": tally({"id": labels}, y=y, x=x, axis=depth),
        "contacts": _contacts(padded, volumes["borders"].read(z, box)),
        "overlaps": pd.concat(overlaps),
    }


def _contacts(padded: np.ndarray, border: np.ndarray) -> pd.DataFrame:
    labels, tables = padded[:-1, :-1], []
    for neighbours in (padded[1:, :-1], padded[:-1, 1:]):
        where = np.nonzero(labels != neighbours)
        a, b = labels[where], neighbours[where]
        tables.append(tally({"a": np.minimum(a, b), "b": np.maximum(a, b)}, border=border[where]))
    return pd.concat(tables)
