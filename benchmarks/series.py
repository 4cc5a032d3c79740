"""Real series of sections: spoiled ones, false alarms on clean ones, and deep stacks.

`spoiled` runs the whole workflow on the cortex's test sections as 3 x 3 tiles, clean and with one
section in ten spoiled. `alarms` judges every clean series in the public data. `wander` aligns
phantom stacks of one small tile, with and without the corrections.
"""

import json
import math
import tempfile
from pathlib import Path

import cv2
import numpy as np
import tifffile

from benchmarks.common import (
    make_project,
    options,
    read_stack,
    register,
    report,
    run_workflow,
    true_places,
)
from smartem_lib.core.resample import nearest, pixel_map
from smartem_lib.importing.source import import_source
from smartem_lib.importing.survey import ImportOptions
from smartem_lib.metrics.truth import disagreement_px, specimen_positions_px
from smartem_lib.metrics.vi import count_overlaps, pool_overlaps, vi_of
from smartem_lib.operate.acquisition import acquire
from smartem_lib.project.folder import Project
from smartem_lib.project.new import create_project, specimen_values
from smartem_lib.readers.layouts.source import Hints
from smartem_lib.store.columns import ALIGNMENT
from smartem_lib.store.tables import load_table
from smartem_lib.store.volume import Volume

CLEAN_SERIES = {
    **{f"mouse-cortex/{part}/images": 6 for part in ("train", "validate", "test", "tune")},
    "fly-vnc/images": 4.6,
    "fly-cremi/images": 4,
    "hippocampus-fibsem/stack/images": 5,
    "fly-medulla-isotropic/volume.tif": 10,
}


def with_dirt(image, rng, share=0.3):
    """A dark flake over about this share of it."""
    y, x = np.indices(image.shape) - np.array(image.shape)[:, None, None] * 0.45
    radius = math.sqrt(share * image.size / math.pi) * (1 + 0.15 * np.sin(5 * np.arctan2(y, x)))
    return np.where(np.hypot(y, x) < radius, rng.normal(25, 6, image.shape), image)


def blurred(image, rng):
    return cv2.GaussianBlur(image.astype(np.float32), (0, 0), 7) + rng.normal(0, 8, image.shape)


def beam_off(image, rng):
    return rng.normal(40, 10, image.shape)


def imported(folder, source, pixel_nm):
    request = ImportOptions(source, Hints(pixel_nm=pixel_nm), None, {})
    return create_project(folder, import_source(request, folder))


def volume_vi_bits(project):
    """Of the neurons' volume, over all that was imaged. That includes the spoiled voxels."""
    neurons, fused = (Volume(project.volume_path(name)) for name in ("neurons", "fused"))
    overlaps = []
    for section in true_places(project, [f"s{z:04d}" for z in range(neurons.depth)]):
        positions, source = pixel_map(section, neurons.box())
        labels = nearest(section.truth.specimen.labels(section.z, source), positions)
        overlaps.append(
            count_overlaps(labels * (fused.read(section.z) > 0), neurons.read(section.z))
        )
    return vi_of(pool_overlaps(overlaps)).total / math.log(2)


def spoiled(scratch, chosen):
    folder, figures = chosen.data / "mouse-cortex" / chosen.block, {}
    for name, troubles in (("clean", []), ("spoiled", [with_dirt, blurred, beam_off])):
        images, rng = read_stack(folder / "images"), np.random.default_rng(0)
        for z, trouble in zip(range(5, len(images), 10), troubles, strict=False):
            images[z] = trouble(images[z], rng).clip(0, 255)
        tifffile.imwrite(specimen := scratch / f"{name}.tif", images)
        settings = {
            "imaging": {"pixel_nm": 6, "scan_dwell_ns": 300, "rescan_rate": 0},
            "homogenize": {"enabled": False},
        }
        project = make_project(
            scratch / name, specimen_values(specimen, folder / "labels", None), settings
        )
        targets = "acquire", "results/summary.json", "results/volumes/neurons.ome.zarr/zarr.json"
        run_workflow(project, *targets, "--cores", chosen.cores)
        summary = json.loads((project.results / "summary.json").read_text())
        sections = load_table(project.results / "qc" / "alignment.csv", ALIGNMENT).dropna(
            subset="cause"
        )
        figures |= {
            f"{name}_vi_bits": volume_vi_bits(project),
            f"{name}_sound_vi_bits": summary["vi_split_bits"] + summary["vi_merge_bits"],
            f"{name}_causes": dict(zip(sections.section, sections.cause, strict=True)),
        }
    return figures | {
        "spoiled_above_clean_bits": figures["spoiled_vi_bits"] - figures["clean_vi_bits"]
    }


def alarms(scratch, chosen):
    sections, raised = 0, {}
    for number, (source, pixel_nm) in enumerate(CLEAN_SERIES.items()):
        _, table = register(imported(scratch / f"clean{number}", chosen.data / source, pixel_nm))
        sections, named = sections + len(table), table[table.cause != ""]
        raised |= {f"{source}: {row.section}": row.finding for row in named.itertuples()}
    return {"clean_sections": sections, "false_alarms": len(raised), "false_findings": raised}


def wander(scratch, chosen):
    figures = {}
    for depth in chosen.depths:
        settings = {
            "wafer": {"sections": depth, "grid": "1x1"},
            "imaging": {
                "tile_width_px": 256,
                "tile_height_px": 256,
                "scan_dwell_ns": 150,
                "rescan_rate": 0,
            },
        }
        acquire(project := make_project(scratch / f"deep{depth}", settings))
        for name, series in (("uncorrected", {"corrections": []}), ("corrected", {})):
            project = Project.open(project.root, {"series": series})
            frame, table = register(project)
            places = true_places(project, table.section.tolist())
            figures[f"{name}_drift_px_{depth}"] = disagreement_px(
                specimen_positions_px(places, frame)
            )
    return figures


if __name__ == "__main__":
    parts = {"spoiled": spoiled, "alarms": alarms, "wander": wander}
    chosen = options(
        __doc__, parts=list(parts), depths=[100, 1000], block="test", cores=2, keep_in=""
    )
    figures = {}
    with tempfile.TemporaryDirectory() as temporary:
        for part in chosen.parts:
            figures |= parts[part](Path(chosen.keep_in or temporary), chosen)
    report(figures)
