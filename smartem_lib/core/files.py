"""Small file helpers that every stored format shares."""

import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, count
from pathlib import Path
from typing import Any

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.progress import data_size

_SPARE_BYTES = 200_000_000


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to. It becomes `path` once complete and on disk, or not at all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex[:8]}.partial{path.suffix}")
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    except OSError as error:
        raise SmartEMError(
            f"{path}: cannot be written ({error.strerror or error}). "
            "Check free space and permissions, then run again."
        ) from error
    finally:
        partial.unlink(missing_ok=True)


def resolved(folder: Path, configured: str) -> Path:
    """A path from the config, which may be relative and may have been written on Windows."""
    return folder / Path(configured.replace("\\", "/")).expanduser()


def packaged(name: str) -> Path:
    """A folder that a wheel carries inside the package, and a checkout beside it."""
    package = Path(__file__).parents[1]
    return (package / "_workflow" if (package / "_workflow").exists() else package.parent) / name


def snakefile() -> Path:
    """The workflow's Snakefile, for a Snakemake `module` or for `include:`.

    >>> snakefile().name
    'Snakefile'
    """
    return packaged("workflow") / "Snakefile"


def write_bytes(path: Path, content: bytes) -> Path:
    with replacing(path) as partial:
        partial.write_bytes(content)
    return path


def write_record(path: Path, record: dict[str, Any], version: int = 1) -> None:
    """Store a JSON object with its format version."""
    text = json.dumps({"format_version": version, **record}, indent=1, allow_nan=False)
    write_bytes(path, f"{text}\n".encode())


def read_record(
    path: Path, newest_version: int = 1, remedy: str = "Restore it from a copy."
) -> dict[str, Any]:
    try:
        record: dict[str, Any] = json.loads(path.read_bytes())
        version = record.pop("format_version")
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise SmartEMError(f"{path}: missing or damaged ({error}). {remedy}") from error
    check_version(path, version, newest_version)
    return record


def check_version(path: Path, version: int, newest_version: int) -> None:
    if version > newest_version:
        raise SmartEMError(
            f"{path}: has format version {version}, and this release reads up to "
            f"{newest_version}. Upgrade smartem-workflow."
        )


def file_digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def content_digest(path: Path) -> str:
    """Of a file, or of the files in a folder."""
    if not path.is_dir():
        return file_digest(path)
    return value_digest([(p.name, file_digest(p)) for p in sorted(path.iterdir()) if p.is_file()])


def unused_name(path: Path) -> Path:
    """The path itself if nothing is there, and else `name-2`, `name-3` and so on."""
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in count(2))
    return next(name for name in chain([path], numbered) if not os.path.lexists(name))


def file_stamp(path: Path) -> tuple[int, int, int] | None:
    """It changes whenever the file is written, and is None if there is none."""
    try:
        written = path.stat()
    except FileNotFoundError:
        return None
    return written.st_ino, written.st_size, written.st_mtime_ns


def value_digest(value: Any) -> str:
    """SHA-256 of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def check_disk_space(folder: Path, needed_bytes: float) -> None:
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    free_bytes = shutil.disk_usage(existing).free
    if needed_bytes + _SPARE_BYTES > free_bytes:
        raise SmartEMError(
            f"{folder}: needs {data_size(needed_bytes + _SPARE_BYTES)}, but only "
            f"{data_size(free_bytes)} is free. Free some space, or use a larger disk."
        )
