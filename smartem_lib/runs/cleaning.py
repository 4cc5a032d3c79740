"""Freeing the intermediate results. Snakemake makes them again if a change needs them."""

import shutil
from pathlib import Path

from smartem_lib.core.files import read_record, write_record
from smartem_lib.project.folder import Project
from smartem_lib.viewer.snapshot import left_behind

_RECORD = Path("results", ".cleaned.json")
_INTERMEDIATE = [
    ".unfinished",
    "work/across",
    *(f"work/{name}" for name in ("borders", "segments", "thumbnails", "matches", "measured")),
    *(f"volumes/{name}.ome.zarr" for name in ("fast", "borders", "depth")),
]


def freeable(project: Project) -> list[Path]:
    config, kept = project.config, set()
    if config.align.keep_placed:  # Making these again would render every section anew.
        kept = {name for name in _INTERMEDIATE if name.startswith(("volumes", "work/matches"))}
    if "fast" in (config.export.precomputed or ()):
        kept.add("volumes/fast.ome.zarr")
    paths = [project.results / name for name in _INTERMEDIATE if name not in kept]
    return [path for path in paths if path.exists()]


def size_bytes(folders: list[Path]) -> int:
    return sum(p.stat().st_size for folder in folders for p in folder.rglob("*") if p.is_file())


def clean(project: Project) -> None:
    folders = freeable(project)
    names = [path.relative_to(project.root).as_posix() for path in (*cleaned(project), *folders)]
    write_record(project.root / _RECORD, {"folders": names})
    for folder in folders:
        shutil.rmtree(folder)
    for private in project.root.glob(".viewer-*"):
        for folder in left_behind(private):
            shutil.rmtree(folder)


def cleaned(project: Project) -> list[Path]:
    """The folders that are gone on purpose."""
    record = project.root / _RECORD
    names = read_record(record)["folders"] if record.exists() else []
    return [project.root / name for name in names if not (project.root / name).exists()]
