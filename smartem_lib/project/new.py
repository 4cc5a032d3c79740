"""Creating a project folder."""

import math
import shutil
from pathlib import Path
from typing import Any

from smartem_lib.config.imaging import Imaging
from smartem_lib.config.model import Config
from smartem_lib.config.write import as_yaml
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import packaged, write_bytes
from smartem_lib.core.outputs import refuse_raw
from smartem_lib.project.folder import Project
from smartem_lib.project.preflight import check_inputs, warn_of_slips
from smartem_lib.readers.images import list_pages

DEMO = {
    "wafer": {"sections": 12, "overlap": 0.15},
    "imaging": {"tile_width_px": 512, "tile_height_px": 442},
}

_SPECIMEN_OVERLAP = 0.15
_MIN_GRID_SIDE = 3
_MIN_TILE_PX = 128
_SNAKEFILE = """import smartem_lib


module smartem:
    snakefile:
        smartem_lib.snakefile()
    config:
        config


use rule * from smartem


# Rules of your own go here. The manual's page "Change the workflow" shows how.
"""


def specimen_values(
    images: Path, labels: Path | None, grid: tuple[int, int] | None
) -> dict[str, Any]:
    """Settings under which the simulator covers real sections with at least 3 x 3 tiles."""
    counts, sides = [], []
    for axis, (size, largest) in enumerate(
        zip(list_pages(images)[0].shape(), Imaging().tile_shape, strict=True)
    ):
        fewest = math.ceil((size / largest - _SPECIMEN_OVERLAP) / (1 - _SPECIMEN_OVERLAP))
        counts.append(grid[axis] if grid else max(fewest, _MIN_GRID_SIDE))
        tiles_across = counts[-1] - (counts[-1] - 1) * _SPECIMEN_OVERLAP
        sides.append(max(math.ceil(size / tiles_across), _MIN_TILE_PX))
    return {
        "wafer": {"grid": f"{counts[0]}x{counts[1]}", "overlap": _SPECIMEN_OVERLAP},
        "imaging": {"tile_height_px": sides[0], "tile_width_px": sides[1]},
        "simulator": {
            "specimen": str(images.absolute()),
            "labels": labels and str(labels.absolute()),
        },
    }


def create_project(folder: Path, config: Config) -> Project:
    """Nothing is written unless the settings and the files they name are sound."""
    refuse_raw(folder)
    if (folder / "config.yaml").exists():
        raise SmartEMError(
            f"{folder}: is a project already. Edit its config.yaml, or choose a new folder."
        )
    planned = Project(folder.absolute(), config)
    warn_of_slips(planned, check_inputs(planned))
    folder.mkdir(parents=True, exist_ok=True)
    for key in ("sroi", "landmarks"):
        if source := getattr(config.wafer, key):
            wafer = config.wafer.model_copy(update={key: _copied(Path(source), folder)})
            config = config.model_copy(update={"wafer": wafer})
    if not (folder / "profiles").exists():
        shutil.copytree(packaged("profiles"), folder / "profiles", copy_function=shutil.copyfile)
    if not (folder / "Snakefile").exists():
        write_bytes(folder / "Snakefile", _SNAKEFILE.encode())
    write_bytes(folder / "config.yaml", as_yaml(config).encode())
    return Project(folder.absolute(), config)


def _copied(source: Path, folder: Path) -> str:
    """Returns the copy's name."""
    copy = folder / source.name
    if copy.exists() and copy.read_bytes() != source.read_bytes():
        raise SmartEMError(
            f"{copy}: exists and differs from {source}. Move it, or choose a new folder."
        )
    write_bytes(copy, source.read_bytes())
    return copy.name
