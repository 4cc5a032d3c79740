"""IMAGEHOMOGENIZER: make fused images look like uniform slow scans."""

from functools import partial
from pathlib import Path

import numpy as np

from smartem_lib.core.blank import Blank
from smartem_lib.core.levels import measure_levels
from smartem_lib.core.resample import resize, resize_labels
from smartem_lib.core.workers import Workers
from smartem_lib.nets.inputs import network_input
from smartem_lib.nets.model import Model, load_model
from smartem_lib.register.montage import Montages
from smartem_lib.register.render import imaged_layer, render_blocks
from smartem_lib.store.arrays import load_arrays, save_arrays
from smartem_lib.store.filling import filling
from smartem_lib.store.tiles import PlacedTile


def homogenize(model: Model, image: np.ndarray, dwell_ns: np.ndarray) -> np.ndarray:
    """At the image's own pixel size and in its own counts."""
    levels = measure_levels(image)
    planes = network_input(image, dwell_ns, levels)
    if (box := model.field_for(np.isfinite(image))).area:
        planes[0][box.slices] += model(planes[:, *box.slices])[0]
    return np.asarray(planes[0] * levels.contrast + levels.mean, np.float32)


def at_models_scale(
    model: Model, image: np.ndarray, dwell_ns: np.ndarray, pixel_nm: float
) -> tuple[np.ndarray, np.ndarray]:
    """Pixels that are finer than those the model learned from are averaged, to save time."""
    shape = min(model.working_shape(image.shape, pixel_nm), image.shape)
    return resize(image, shape), resize_labels(dwell_ns, shape)


def homogenize_montages(montages: Montages, model: Path, inventory: Path, workers: Workers) -> None:
    smooth = partial(_homogenize_tile, model, workers.scratch)
    read = partial(_read_layer, workers.scratch)
    with filling([inventory], montages.mosaics.planes, workers) as (volume,):
        for plane in montages.by_plane():
            label = f"homogenize {plane[0].mosaic.name}"
            workers.finish(smooth, [tile for montage in plane for tile in montage.tiles], label)
            render_blocks({"image": volume}, montages.blocks(plane, volume), read, workers, label)


def _homogenize_tile(model: Path, scratch: Path, tile: PlacedTile) -> list[Path]:
    scans, network = tile.ref.scans(), load_model(model, "slow scan")
    fusion, padding = scans.fuse(), tile.ref.padding(scans)
    fusion.image = Blank(padding).only_tissue(tile.ref.dark(fusion.image))
    image = homogenize(
        network, *at_models_scale(network, fusion.image, fusion.dwell_ns, tile.ref.pixel_nm)
    )
    layers = {"image": np.rint(tile.displayed(image)).astype(np.uint8)}
    if padding is not None:
        layers["padding"] = padding
    return [save_arrays(tile.ref.file_in(scratch), **layers)]


def _read_layer(scratch: Path, tile: PlacedTile) -> dict[str, np.ndarray]:
    stored = load_arrays(tile.ref.file_in(scratch))
    imaged = imaged_layer(stored.get("padding"), tile.shape)
    return {"image": stored["image"].astype(np.float32)} | imaged
