"""Taking sole charge of the microscope, and always leaving it at rest."""

import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.locks import wait_for
from smartem_lib.microscope.autoscript.driver import AutoScript
from smartem_lib.microscope.protocol import Microscope
from smartem_lib.pipeline.project import Project
from smartem_lib.simulate.simulator import Simulator
from smartem_lib.simulate.truth import Truth

_STOP_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")


@contextmanager
def microscope_lock(project: Project) -> Iterator[None]:
    """One holder for a project's raw/, and one for real hardware among all projects here."""
    paths = [project.root / ".microscope.lock"]
    if project.config.microscope.driver == "autoscript":
        paths.append(Path(tempfile.gettempdir()) / "smartem-microscope.lock")
    with ExitStack() as held:
        for path in paths:
            held.callback(wait_for(path, "the microscope").release)
        yield


@contextmanager
def _on_stop_signals(handler: "signal._HANDLER") -> Iterator[None]:
    with ExitStack() as restore:
        for name in _STOP_SIGNALS if threading.current_thread() is threading.main_thread() else ():
            number = getattr(signal, name, None)
            # A signal that nohup has silenced stays silent.
            if number and signal.getsignal(number) != signal.SIG_IGN:
                restore.callback(signal.signal, number, signal.signal(number, handler))
        yield


@contextmanager
def open_microscope(project: Project, visit: int = 0) -> Iterator[Microscope]:
    """Call with `microscope_lock` held."""
    config = project.config
    microscope: Microscope
    if config.microscope.driver == "none":
        raise SmartEMError("microscope.driver is `none`, so this project cannot image anything.")
    if config.microscope.driver == "simulator":
        microscope = Simulator(Truth.of(project), config.microscope.overheads, visit)
    else:
        microscope = AutoScript(config.microscope, config.faults)
    with _on_stop_signals(signal.default_int_handler):
        try:
            yield microscope
        finally:
            # A second Ctrl-C must not cut the blanking short.
            with _on_stop_signals(signal.SIG_IGN):
                microscope.close()
