"""IMAGEHOMOGENIZER: make fused images look like uniform slow scans."""

from collections.abc import Iterable
from dataclasses import astuple
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from smartem_lib.core.blank import Blank
from smartem_lib.core.files import file_digest
from smartem_lib.core.levels import measure_levels
from smartem_lib.core.resample import resize, resize_labels
from smartem_lib.core.workers import Workers
from smartem_lib.nets.inputs import network_input
from smartem_lib.nets.model import Model, load_model
from smartem_lib.register.montage import Montage
from smartem_lib.register.render import imaged_layer
from smartem_lib.register.stack import by_plane, fill_plane, placement_key
from smartem_lib.store.filling import Filling
from smartem_lib.store.results import Results
from smartem_lib.store.tiles import PlacedTile


def homogenize(model: Model, image: np.ndarray, dwell_ns: np.ndarray) -> np.ndarray:
    """At the image's own pixel size and in its own counts."""
    levels = measure_levels(image)
    planes = network_input(image, dwell_ns, levels)
    return np.asarray((planes[0] + model(planes)[0]) * levels.contrast + levels.mean, np.float32)


def at_models_scale(
    model: Model, image: np.ndarray, dwell_ns: np.ndarray, pixel_nm: float
) -> tuple[np.ndarray, np.ndarray]:
    """Pixels that are finer than those the model learned from are averaged, to save time."""
    shape = min(model.working_shape(image.shape, pixel_nm), image.shape)
    return resize(image, shape), resize_labels(dwell_ns, shape)


def homogenize_montages(
    results: Results, montages: Iterable[Montage], model: Path, workers: Workers
) -> None:
    filling, digest = Filling(results, "homogenized"), file_digest(model)
    for plane in by_plane(montages):
        key, label = placement_key(results, plane, digest), f"homogenize {plane[0].mosaic.name}"
        if not filling.is_filled(plane[0].mosaic.index, key):
            tiles = [tile for montage in plane for tile in montage.tiles]
            workers.map(partial(_homogenize_tile, model, digest), tiles, label)
            fill_plane(filling, results, plane, key, _read_layer, workers, label)


def _homogenize_tile(model: Path, model_digest: str, tile: PlacedTile) -> None:
    def make() -> dict[str, Any]:
        scans, network = tile.ref.scans(), load_model(model, "slow scan")
        fusion, padding = scans.fuse(), tile.ref.padding(scans)
        fusion.image = Blank(padding).only_tissue(tile.ref.dark(fusion.image))
        image = homogenize(
            network, *at_models_scale(network, fusion.image, fusion.dwell_ns, tile.ref.pixel_nm)
        )
        shown = {"image": np.rint(tile.displayed(image)).astype(np.uint8)}
        return shown if padding is None else shown | {"padding": padding}

    shading = tile.flaws and tile.flaws.shading and astuple(tile.flaws.shading)
    tile.ref.keep("homogenized", [model_digest, tile.gain, tile.offset, shading], make)


def _read_layer(tile: PlacedTile) -> dict[str, np.ndarray]:
    stored = tile.ref.load("homogenized")
    imaged = imaged_layer(stored.get("padding"), tile.shape)
    return {"homogenized": stored["image"].astype(np.float32)} | imaged
