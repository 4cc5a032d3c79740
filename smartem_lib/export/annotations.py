"""What Neuroglancer shows beside the volumes: the neurons' properties, and the synapses."""

import json
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smartem_lib.core.files import write_bytes
from smartem_lib.store.results import Results
from smartem_lib.store.tables import load_table
from smartem_lib.store.volume import Volume

# The viewer loads the whole list at once.
_MAX_LISTED = 200_000


def export_annotations(results: Results, with_synapses: bool) -> None:
    folder = results.root / "precomputed"
    neurons = load_table(results.table("neurons"))
    numbers = ["volume_um3"]
    shutil.rmtree(folder / "synapses", ignore_errors=True)
    if with_synapses:
        synapses = load_table(results.table("synapses"))
        write_synapses(folder / "synapses", synapses, Volume(results.volume("fused")))
        for column, side in (("outputs", "pre"), ("inputs", "post")):
            neurons[column] = neurons.neuron.map(synapses[side].value_counts()).fillna(0)
            numbers.append(column)
    listed = neurons[(neurons.neuron <= _MAX_LISTED) | (neurons["name"] != "")]
    properties: list[dict[str, Any]] = [
        {"id": "name", "type": "label", "values": listed["name"].tolist()},
        *(
            {"id": name, "type": "number", "data_type": "float32", "values": listed[name].tolist()}
            for name in numbers
        ),
    ]
    info = {
        "@type": "neuroglancer_segment_properties",
        "inline": {"ids": listed.neuron.astype(str).tolist(), "properties": properties},
    }
    write_bytes(folder / "neurons" / "properties" / "info", json.dumps(info).encode())


def write_synapses(folder: Path, synapses: pd.DataFrame, frame: Volume) -> None:
    """Points 2n and 2n + 1 are the two sites of synapse n. cloud-volume cannot read lines."""
    from neuroglancer import AnnotationPropertySpec, CoordinateSpace
    from neuroglancer.write_annotations import AnnotationWriter

    section_nm, pixel_nm = frame.voxel_nm
    writer = AnnotationWriter(
        CoordinateSpace(names=["x", "y", "z"], units="nm", scales=[pixel_nm, pixel_nm, section_nm]),
        "point",
        relationships=["pre", "post"],
        properties=[
            AnnotationPropertySpec(id=name, type="float32") for name in ("score", "is_post")
        ],
    )
    for row in synapses.to_dict("records"):
        partners = {side: [row[side]] if row[side] else [] for side in ("pre", "post")}
        for is_post, side in enumerate(partners):
            site, number = (
                [row[f"{side}_{axis}"] + 0.5 for axis in "xyz"],
                2 * row["synapse"] + is_post,
            )
            writer.add_point(site, number, score=row["score"], is_post=is_post, **partners)
    # The writer's own bounds are those of the points, and infinite if there is none.
    writer.lower_bound = np.zeros(3)
    writer.upper_bound = np.array([*frame.box().shape[::-1], frame.depth], float)
    writer.write(folder)
    # The format spells the type in capitals, and cloud-volume insists on that.
    info = json.loads((folder / "info").read_text()) | {"annotation_type": "POINT"}
    write_bytes(folder / "info", json.dumps(info).encode())
