"""IMAGEHOMOGENIZER: make fused images look like uniform slow scans."""

from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from smartem_lib.core.files import file_digest
from smartem_lib.core.levels import measure_levels
from smartem_lib.core.workers import Workers
from smartem_lib.nets.inputs import network_input
from smartem_lib.nets.model import Model, load_model
from smartem_lib.register.montage import Montage
from smartem_lib.register.render import render_volumes
from smartem_lib.register.stack import by_plane, plane_blocks
from smartem_lib.store.results import Results
from smartem_lib.store.tiles import PlacedTile
from smartem_lib.store.volume import Volume


def homogenize(model: Model, image: np.ndarray, dwell_ns: np.ndarray) -> np.ndarray:
    """At the image's own pixel size and in its own counts."""
    levels = measure_levels(image)
    planes = network_input(image, dwell_ns, levels)
    return np.asarray((planes[0] + model(planes)[0]) * levels.contrast + levels.mean, np.float32)


def homogenize_montages(
    results: Results, montages: Iterable[Montage], model: Path, workers: Workers
) -> None:
    volume = Volume(results.volume("homogenized"))
    task = partial(_homogenize_tile, model, file_digest(model))
    for plane in by_plane(montages):
        label = f"homogenize {plane[0].mosaic.name}"
        workers.map(task, [tile for montage in plane for tile in montage.tiles], label)
        blocks = plane_blocks(results, plane, volume)
        render_volumes({"image": volume}, blocks, _read_layer, workers, label)


def _homogenize_tile(model: Path, model_digest: str, tile: PlacedTile) -> None:
    def make() -> dict[str, Any]:
        fusion = tile.ref.fused()
        image = homogenize(load_model(model, "slow scan"), fusion.image, fusion.dwell_ns)
        return {"image": np.rint(tile.displayed(image)).astype(np.uint8)}

    tile.ref.keep("homogenized", [model_digest, tile.gain, tile.offset], make)


def _read_layer(tile: PlacedTile) -> dict[str, np.ndarray]:
    return {"image": tile.ref.load("homogenized")["image"].astype(np.float32)}
