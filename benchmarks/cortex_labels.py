"""Model-labelled synapses and kinds for the cortex's training sections. No person checked them."""

import cc3d
import cv2
import edt
import numpy as np
import pandas as pd
import tifffile

from smartem_lib.core.kinds import TISSUES
from smartem_lib.core.resample import resize
from smartem_lib.nets.model import open_session
from smartem_lib.train.points import zones_at_points

SECTION_NM, SOURCE_NM = 30, 6
# The published labels are numbered by kind. Every marked synapse of sections 0-79 agrees with this.
FIRST_AXON, FIRST_GLIA = 122, 521
AXON, SHAFT, SPINE, GLIA = (TISSUES.index(name) + 1 for name in ("axon", "shaft", "spine", "glia"))
CORE_NM, LEAST_SHAFT_NM, RIM_NM = 120, 1300, 70
TEACHER_SIDE_PX, TEACHER_THRESHOLD = 864, 0.25
LEAST_ZONE_NM3, LEAST_UNMARKED_NM3 = 300_000, 600_000


def marked_synapses(data, sections):
    """Those that people have marked in this range of sections, with `z` counted from its start."""
    table = pd.read_csv(data / "mouse-cortex" / "synapses.csv")
    return table[table.z.isin(sections)].assign(z=lambda own: own.z - sections.start)


def is_annotated(data, z, y, x):
    """Whether people have marked every synapse at these voxels of the whole block."""
    hulls = tifffile.imread(data / "mouse-cortex" / "synapses_annotated.tif")
    cells = np.column_stack([np.rint(z), np.floor_divide(y, 8), np.floor_divide(x, 8)]).astype(int)
    is_inside = ((cells >= 0) & (cells < hulls.shape)).all(axis=1)
    return is_inside & (hulls[tuple(np.clip(cells, 0, np.subtract(hulls.shape, 1)).T)] > 0)


def tissues_of(labels, pixel_nm):
    """Each voxel's place in `TISSUES`, from 1. A dendrite's shaft is its long, thick part."""
    voxel_nm = (SECTION_NM, pixel_nm, pixel_nm)
    dendrites = labels * (labels < FIRST_AXON)
    cores = cc3d.connected_components(dendrites * (edt.edt(dendrites, voxel_nm) > CORE_NM))
    boxes = cc3d.statistics(cores, no_slice_conversion=True)["bounding_boxes"].astype(int)
    is_shaft = np.linalg.norm((boxes[:, 1::2] - boxes[:, ::2]) * voxel_nm, axis=1) > LEAST_SHAFT_NM
    is_shaft[0] = False
    near_shaft = edt.edt(~is_shaft[cores], voxel_nm) < CORE_NM + RIM_NM
    ranges = [labels == 0, labels >= FIRST_GLIA, labels >= FIRST_AXON, near_shaft]
    return np.select(ranges, [0, GLIA, AXON, SHAFT], SPINE).astype(np.uint16)


def teacher_clefts(data, images, cache):
    """The other lab's network, in bytes. It takes ten minutes, so its answer is kept."""
    if not cache.exists():
        session = open_session((data / "outside-model" / "clefts.onnx").read_bytes())
        scaled = np.array([resize(image, (TEACHER_SIDE_PX,) * 2) for image in images]) / 255
        padded = np.pad(scaled.astype(np.float32), ((4, 20), (0, 0), (0, 0)), "reflect")
        answers = [
            session.run(None, {"image": padded[None, None, z : z + 24]})[0][0, 0, 4:20]
            for z in range(0, len(images), 16)
        ]
        np.save(cache, (255 * np.concatenate(answers)[: len(images)]).astype(np.uint8))
    return np.load(cache)


def active_zones(data, clefts, labels, pixel_nm):
    """The teacher's clefts at the marked points, and its others between an axon and a dendrite."""
    chances = np.array([resize(plane, labels.shape[1:]) for plane in clefts]) / np.float32(255)
    to_source = [1, pixel_nm / SOURCE_NM, pixel_nm / SOURCE_NM]
    points = marked_synapses(data, range(len(labels)))[["z", "y", "x"]].to_numpy() / to_source
    zones = zones_at_points(chances, points, (SECTION_NM, pixel_nm))
    found = cc3d.connected_components(chances > TEACHER_THRESHOLD)
    measured = cc3d.statistics(found)
    was_searched = is_annotated(data, *(measured["centroids"] * to_source).T)
    least_nm3 = np.where(was_searched, LEAST_UNMARKED_NM3, LEAST_ZONE_NM3)
    is_large = measured["voxel_counts"] * SECTION_NM * pixel_nm**2 >= least_nm3
    near = _grown(found.astype(np.uint16), 7)
    has_sides = np.ones(len(is_large), bool)
    for side in (labels < FIRST_AXON, (labels >= FIRST_AXON) & (labels < FIRST_GLIA)):
        # What the volume's edge cuts off is often unlabelled.
        touched = np.bincount(near[side | (labels == 0)], minlength=len(is_large))
        has_sides &= touched > measured["voxel_counts"] / 2
    is_kept = is_large & has_sides
    is_kept[found[zones]], is_kept[0] = True, False
    # A cleft is a thin line, and the zone takes in both membranes.
    return _grown((zones | is_kept[found]).astype(np.uint16), 2)


def _grown(stack, side_px):
    return np.array([cv2.dilate(plane, np.ones((side_px, side_px), np.uint8)) for plane in stack])
