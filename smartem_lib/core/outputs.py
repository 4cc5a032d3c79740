"""The one way in which a command writes where the user tells it to. It never replaces anything."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.locks import is_held, wait_for
from smartem_lib.core.signals import interrupt_once, on_stop_signals

_SCRATCH = ".smartem-partial-"


def refuse_raw(path: Path) -> None:
    """By its name, and by where its links lead."""
    places = Path(os.path.abspath(path)), path.resolve()
    for folder in (folder for place in places for folder in (place, *place.parents)):
        is_named_so = folder.name == "raw" and folder.with_name("config.yaml").exists()
        if is_named_so or _holds_scans(folder):
            raise SmartEMError(
                f"{path}: lies in {folder}, which is for scans alone. Write elsewhere."
            )


def _holds_scans(folder: Path) -> bool:
    """Such as a raw/ that lies on another disk."""
    return (folder / "acquisition.json").is_file() and any(folder.glob("*/section.json"))


def require_new(*paths: Path) -> None:
    """Call it before long work, so that the refusal comes at once."""
    for path in paths:
        refuse_raw(path)
        if os.path.lexists(path):
            raise SmartEMError(f"{path}: exists already. Delete it, or choose another name.")


@contextmanager
def new_output(path: Path) -> Iterator[Path]:
    """Yield where to write a file or a folder. It becomes `path` once it is whole."""
    require_new(path)
    try:
        with scratch_beside(path) as scratch:
            try:
                yield scratch / path.name
            except SmartEMError as error:
                raise SmartEMError(str(error).replace(str(scratch), str(path.parent))) from error
            require_new(path)
            (scratch / path.name).rename(path)
    except OSError as error:
        raise SmartEMError(
            f"{path}: cannot be written ({error.strerror or error}). "
            "Check free space and permissions, then run again."
        ) from error


@contextmanager
def scratch_beside(path: Path) -> Iterator[Path]:
    """A hidden folder on the same disk. One that a killed command has left goes with the next."""
    path.parent.mkdir(parents=True, exist_ok=True)
    for lock in path.parent.glob(f"{_SCRATCH}*.lock"):
        if os.access(lock, os.W_OK) and not is_held(lock):
            _remove(lock.with_suffix(""))
    scratch = path.with_name(_SCRATCH + uuid.uuid4().hex[:8])
    with on_stop_signals(interrupt_once), ExitStack() as tidy:
        tidy.callback(_remove, scratch)
        tidy.callback(wait_for(_lock_of(scratch), str(path)).release)
        scratch.mkdir()
        yield scratch


def _lock_of(scratch: Path) -> Path:
    return scratch.with_name(f"{scratch.name}.lock")


def _remove(scratch: Path) -> None:
    shutil.rmtree(scratch, ignore_errors=True)
    _lock_of(scratch).unlink(missing_ok=True)
