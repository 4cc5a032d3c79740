"""When Snakemake is stopped or dies, its jobs stop too. Otherwise the beam would go on."""

import signal
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path

import psutil

from smartem_lib.core.signals import STOP_SIGNALS

_STOPPED = Path(".snakemake", "smartem-stopped")
_SHELLS = ("bash", "sh", "dash", "zsh", "cmd.exe")
_BEAM_WATCH_S, _WATCH_S = 0.05, 0.5


def pass_stop_signals_to_jobs() -> Path:
    """In Snakemake's process, which by itself would wait for them. Its own handlers stay.

    Returns the file that exists once such a signal has come.
    """
    (stopped := _STOPPED.absolute()).unlink(missing_ok=True)
    if threading.current_thread() is not threading.main_thread():
        return stopped
    heard, told = socket.socketpair()
    told.setblocking(False)
    signal.set_wakeup_fd(told.detach())

    def relay() -> None:
        while heard.recv(1)[0] not in STOP_SIGNALS:
            pass
        stopped.touch()

    threading.Thread(target=relay, daemon=True).start()
    return stopped


def stop_with_snakemake(has_microscope: bool) -> None:
    """In a job's process."""
    parent = next(each for each in psutil.Process().parents() if each.name() not in _SHELLS)
    stopped = _STOPPED.absolute()

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            while (
                parent.is_running()
                and parent.status() != psutil.STATUS_ZOMBIE
                and not stopped.exists()
            ):
                time.sleep(_BEAM_WATCH_S if has_microscope else _WATCH_S)
        signal.raise_signal(signal.SIGTERM)

    threading.Thread(target=watch, daemon=True).start()
