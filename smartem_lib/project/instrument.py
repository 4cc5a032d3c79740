"""Taking sole charge of the microscope, and always leaving it at rest."""

import signal
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from smartem_lib.acquire.policies import build_policy, decision_threads, network_threads
from smartem_lib.acquire.policy import Policy
from smartem_lib.config.imaging import Imaging
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.locks import wait_for
from smartem_lib.core.signals import interrupt_once, on_stop_signals
from smartem_lib.microscope.drivers import DriverPlugin, DriverSetup, Freedom
from smartem_lib.microscope.protocol import Microscope
from smartem_lib.project.folder import Project


def _driver(project: Project) -> DriverPlugin:
    if (name := project.config.microscope.driver) == "none":
        raise SmartEMError("microscope.driver is `none`, so this project cannot image anything.")
    return DriverPlugin.named(name, "microscope.driver")


def is_hardware(project: Project) -> bool:
    return _driver(project).is_hardware


def freedom_of(project: Project) -> Freedom:
    return _driver(project).freedom


def driver_builder(project: Project, retakes: int = 0) -> Callable[[], Microscope]:
    """Checks the driver's name and options at once, and connects to nothing."""
    config, driver = project.config, _driver(project)
    if driver.is_hardware and not config.wafer.sroi:
        raise SmartEMError(
            f"config.yaml: the {config.microscope.driver} driver needs wafer.sroi, to know where "
            "sections lie."
        )
    setup = DriverSetup(
        driver.checked(config.microscope.options, "microscope.options"),
        config.microscope,
        config.faults,
        config.simulator,
        project.root,
        config.imaging.pixel_nm,
        config.wafer.section_nm,
        retakes,
    )
    return partial(driver.build, setup)


def deciding_threads(project: Project) -> int:
    usual = decision_threads() if is_hardware(project) else 1
    return project.config.microscope.decision_threads or usual


def deciding_policy(project: Project, imaging: Imaging) -> Policy:
    """With the threads and the ways of rescanning that this instrument has."""
    from smartem_lib.acquire.grabs import GrabbingPolicy
    from smartem_lib.nets.model import Runtime, running_on

    settings = project.config.microscope
    threads = network_threads(imaging, deciding_threads(project))
    with running_on(Runtime(threads, project.config.compute.gpu)):
        policy = build_policy(imaging, project.root)
    return GrabbingPolicy(policy, settings.overheads) if settings.overheads.grab_rescans else policy


@contextmanager
def microscope_lock(project: Project) -> Iterator[None]:
    """One holder for a project's raw/, and one for real hardware among all projects here."""
    paths = [project.root / ".microscope.lock"]
    if is_hardware(project):
        paths.append(Path(tempfile.gettempdir()) / "smartem-microscope.lock")
    with ExitStack() as held:
        for path in paths:
            held.callback(wait_for(path, "the microscope").release)
        yield


@contextmanager
def open_microscope(project: Project, retakes: int = 0) -> Iterator[Microscope]:
    """Call with `microscope_lock` held."""
    settings = project.config.microscope
    if is_hardware(project) and not settings.allow_hardware:
        raise SmartEMError(
            f"The {settings.driver} driver moves a real stage and beam. To allow that, set "
            "`microscope.allow_hardware: true` in config.yaml, and run `smartem doctor` first."
        )
    microscope = driver_builder(project, retakes)()
    with on_stop_signals(interrupt_once):
        try:
            yield microscope
        finally:
            # A second Ctrl-C must not cut the blanking short.
            with on_stop_signals(signal.SIG_IGN):
                microscope.close()
