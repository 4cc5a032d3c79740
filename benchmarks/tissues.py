"""The public tissues, as images with their 2D labels."""

from collections.abc import Sequence
from typing import NamedTuple

import cc3d
import numpy as np
import tifffile

from benchmarks.common import read_stack
from smartem_lib.core.resample import resize, resize_labels, scaled_shape
from smartem_lib.metrics.vi import count_overlaps, scored_profiles, vi_of
from smartem_lib.simulate.noise import add_noise, record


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


def medulla(data):
    """Cut along all three axes, with three planes averaged into each section."""
    volume, labels = (
        tifffile.imread(data / "fly-medulla-isotropic" / f"{name}.tif")
        for name in ("volume", "labels")
    )
    cuts = [(axis, z) for axis in range(3) for z in range(1, len(volume) - 1, 4)]
    images = [volume.take([z - 1, z, z + 1], axis).mean(axis).astype(np.uint8) for axis, z in cuts]
    return Labelled(images, [labels.take(z, axis) for axis, z in cuts], 10)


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
