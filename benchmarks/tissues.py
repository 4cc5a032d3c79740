"""The public tissues, as images with their 2D labels."""

import atexit
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import cc3d
import numpy as np
import tifffile

from benchmarks.common import read_stack
from smartem_lib.core.resample import resize, resize_labels, scaled_shape
from smartem_lib.metrics.vi import count_overlaps, scored_profiles, vi_of
from smartem_lib.simulate.bodies import BodyPart, with_bodies
from smartem_lib.simulate.noise import add_noise, record
from smartem_lib.train.stacks import TrainingStack

SCORED_MEDULLA, UNSCORED_MEDULLA = slice(100), slice(100, None)
TRAINING_FRAMES, SCORED_FRAMES = "*_[12]000V_*", "*_0000V_*"


class Labelled(NamedTuple):
    images: Sequence[np.ndarray]
    labels: Sequence[np.ndarray]
    pixel_nm: float

    def at(self, pixel_nm):
        """(image, labels) pairs at another pixel size."""
        shape = scaled_shape(self.images[0].shape, self.pixel_nm / pixel_nm)
        pairs = zip(self.images, self.labels, strict=True)
        return [(resize(image, shape), resize_labels(labels, shape)) for image, labels in pairs]


def cortex(data, *parts):
    images, labels = (
        np.concatenate([read_stack(data / "mouse-cortex" / part / kind) for part in parts])
        for kind in ("images", "labels")
    )
    return Labelled(images, labels, 6)


def fly_vnc(data, sections):
    """Profiles are the connected regions between the published membranes."""
    images, membranes = (
        read_stack(data / "fly-vnc" / kind)[sections] for kind in ("images", "membranes")
    )
    return Labelled(
        images, [cc3d.connected_components(m == 0, connectivity=4) for m in membranes], 4.6
    )


def cremi(data):
    return Labelled(*(read_stack(data / "fly-cremi" / kind) for kind in ("images", "labels")), 4)


def medulla_planes(data, planes):
    """The images and the labels of this slice of its planes."""
    return (
        tifffile.imread(data / "fly-medulla-isotropic" / f"{name}.tif")[planes]
        for name in ("volume", "labels")
    )


def medulla(data):
    """Cut along all three axes, with three planes averaged into each section."""
    volume, labels = medulla_planes(data, slice(None))
    cuts = [(axis, z) for axis in range(3) for z in range(1, volume.shape[axis] - 1, 4)]
    images = [volume.take([z - 1, z, z + 1], axis).mean(axis).astype(np.uint8) for axis, z in cuts]
    return Labelled(images, [labels.take(z, axis) for axis, z in cuts], 10)


def medulla_stacks(data, pixel_nm):
    """Its unscored planes, cut along each axis into sections of 30 nm, and then as they are."""
    volume, labels = medulla_planes(data, UNSCORED_MEDULLA)
    for axis in range(3):
        planes, ids = np.moveaxis(volume, axis, 0), np.moveaxis(labels, axis, 0)
        middles = range(1, len(planes) - 1, 3)
        images = [planes[z - 1 : z + 2].mean(axis=0) for z in middles]
        yield TrainingStack.of(images, ids[middles]).scaled(10 / pixel_nm)
    yield TrainingStack.of(volume[-60:], labels[-60:]).scaled(10 / pixel_nm)


def painted_over(stack, shape, number, rng):
    """A random box of a stack at 6 nm, with a cell body or a vessel, and a myelinated axon."""
    shape = np.minimum(shape, stack.labels.shape)
    corner = rng.integers(np.subtract(stack.labels.shape, shape) + 1)
    box = tuple(map(slice, corner, corner + shape))
    bodies = [BodyPart.MYELINATED_AXON, BodyPart.VESSEL if number % 3 == 2 else BodyPart.CYTOPLASM]
    return with_bodies(stack.layers[0][box], stack.labels[box], bodies, rng)


def detector_frames(data, pattern):
    """A temporary folder with those frames of the real detector's noise."""
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    for path in (data / "detector-noise").glob(pattern):
        (folder / path.name).symlink_to(path.resolve())
    return folder


def real_pair(data):
    """The 36 us and the 4 us scan of one field of cortex, and their pixel size."""
    return *read_stack(data / "real-dwell-pairs" / "emdiffuse"), 3.3


def scored_tissues(data):
    """No shipped weights have learned from these."""
    return {
        "cortex_tune": cortex(data, "tune"),
        "cortex_test": cortex(data, "test"),
        "fly_vnc_0_9": fly_vnc(data, slice(10)),
        "fly_vnc_10_19": fly_vnc(data, slice(10, 20)),
    }


def mean_vi(segmenter, tissue, dwell_ns, noise="white"):
    """2D VI against the labels, in nats, of simulated scans."""
    rng, errors = np.random.default_rng(0), []
    for image, labels in zip(tissue.images, tissue.labels, strict=True):
        scan = record(add_noise(image.astype(np.float32), dwell_ns, rng, noise))
        errors.append(vi_of(count_overlaps(scored_profiles(labels), segmenter(scan))).total)
    return round(float(np.mean(errors)), 4)
