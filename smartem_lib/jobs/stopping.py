"""When Snakemake is stopped or dies, its jobs stop too. Otherwise the beam would go on."""

import os
import signal
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import suppress

import psutil

from smartem_lib.core.signals import STOP_SIGNALS

_SHELLS = ("bash", "sh", "dash", "zsh", "cmd.exe")
_WATCH_S = 0.05


def pass_stop_signals_to_jobs() -> None:
    """In Snakemake's process, which by itself would wait for them. Its own handlers stay."""
    if threading.current_thread() is not threading.main_thread():
        return
    heard, told = socket.socketpair()
    told.setblocking(False)
    signal.set_wakeup_fd(told.detach())

    def relay() -> None:
        while heard.recv(1)[0] not in STOP_SIGNALS:
            pass
        while True:  # A job may be starting just now.
            with suppress(psutil.NoSuchProcess):
                for job in _jobs_of(psutil.Process()):
                    job.terminate()
            time.sleep(_WATCH_S)

    threading.Thread(target=relay, daemon=True).start()


def _jobs_of(process: psutil.Process) -> Iterator[psutil.Process]:
    """Not what else Snakemake starts, such as the command that cancels a cluster's jobs."""
    for child in process.children():
        if child.name() in _SHELLS:
            yield from _jobs_of(child)
        elif any(os.path.join(".snakemake", "scripts") in word for word in child.cmdline()):
            yield child


def stop_with_snakemake() -> None:
    """In a job's process."""
    parent = next(each for each in psutil.Process().parents() if each.name() not in _SHELLS)

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_WATCH_S)
        signal.raise_signal(signal.SIGTERM)

    threading.Thread(target=watch, daemon=True).start()
