"""Locks that the operating system releases when their holder dies."""

import os
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.progress import log


def wait_for(path: Path, what: str) -> BaseFileLock:
    """Return the lock once it is ours. Call `release` on it, or exit."""
    lock = FileLock(path, mode=0o666, thread_local=False)
    try:
        try:
            lock.acquire(blocking=False)
        except Timeout:
            log.warning("Another process is using %s. Waiting for it to finish.", what)
            lock.acquire(poll_interval=0.5)
    except (OSError, NotImplementedError) as error:
        raise SmartEMError(
            f"{path}: cannot be locked ({error}). Use a writable folder that supports file locks."
        ) from error
    return lock


def is_held(path: Path) -> bool:
    if not os.access(path, os.W_OK):
        return False
    try:
        with FileLock(path, blocking=False):
            return False
    except Timeout:
        return True
