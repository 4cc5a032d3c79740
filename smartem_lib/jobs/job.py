"""What every script needs around its call: a log, workers, plain errors and a receipt."""

import atexit
import gc
import logging
import os
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from smartem_lib.config.analysis import Compute
from smartem_lib.core.errors import Restart, SmartEMError
from smartem_lib.core.files import file_stamp, resolved, value_digest
from smartem_lib.core.progress import BRIEF_VARIABLE, RESTART, log, log_to
from smartem_lib.core.signals import interrupt_once, on_stop_signals
from smartem_lib.core.version import __version__
from smartem_lib.core.workers import available_cores, prepare_process
from smartem_lib.jobs.stopping import stop_with_snakemake
from smartem_lib.jobs.workers import DaskWorkers, peak_memory_bytes
from smartem_lib.store.receipts import RECEIPTS, write_receipt

_UNFINISHED = Path("results", ".unfinished")
_OBJECTS_BETWEEN_COLLECTIONS = 50_000

# Scripts import this module first. Collections would take a fifth of their other imports.
gc.set_threshold(10 * _OBJECTS_BETWEEN_COLLECTIONS)
# The last collections of a process free nothing that matters, and take up to a second.
atexit.register(gc.freeze)


@contextmanager
def job(snakemake: Any) -> Iterator[tuple[Any, Any, Any, DaskWorkers]]:
    """Yield the rule's inputs, outputs and params by name, and its workers.

    Files come as absolute paths, and an empty list of them as None.
    """
    gc.freeze()  # Otherwise each collection looks through all that was imported.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    # Pydantic would search every installed package for them, which is slow on a shared disk.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "true")
    on_terminal = [] if os.environ.get(BRIEF_VARIABLE) else [logging.StreamHandler()]
    log_to(*on_terminal, logging.FileHandler(snakemake.log[0], "w", "utf-8"))
    # Otherwise each new worker process would run the script again.
    vars(sys.modules["__main__"]).pop("__file__", None)
    name, started = ".".join([snakemake.rule, *snakemake.wildcards]), time.perf_counter()
    receipt = (RECEIPTS / f"{name}.json").absolute()
    with _plain_errors(), on_stop_signals(interrupt_once):
        prepare_process()
        stop_with_snakemake(bool(snakemake.resources.get("microscope")))
        receipt.unlink(missing_ok=True)
        # More workers than cores would only take memory.
        threads, settings = min(snakemake.threads, available_cores()), snakemake.config["compute"]
        with DaskWorkers(Compute(**settings), threads, _scratch(name, snakemake)) as workers:
            inputs, outputs = (_paths(files) for files in (snakemake.input, snakemake.output))
            params = {key: _param(value) for key, value in snakemake.params.items()}
            yield inputs, outputs, SimpleNamespace(**params), workers
        _write_receipt(receipt, snakemake, workers, time.perf_counter() - started)
        shutil.rmtree(_UNFINISHED / name, ignore_errors=True)


def forget_unfinished_work() -> None:
    shutil.rmtree(_UNFINISHED, ignore_errors=True)


def _scratch(name: str, snakemake: Any) -> Path:
    """It outlasts a kill. Only a job with the very same inputs and settings finds it again."""
    inputs = [(file, file_stamp(Path(file))) for file in snakemake.input]
    key = value_digest([__version__, os.getcwd(), inputs, repr(list(snakemake.params))])[:16]
    for other in (_UNFINISHED / name).glob("*"):
        if other.name != key:
            shutil.rmtree(other)
    return (_UNFINISHED / name / key).absolute()


def _paths(files: Any) -> SimpleNamespace:
    def absolute(named: Any) -> Path | list[Path] | None:
        if isinstance(named, str):
            return Path(named).absolute()
        return [Path(file).absolute() for file in named] or None

    return SimpleNamespace(**{name: absolute(named) for name, named in files.items()})


def _param(value: Any) -> Any:
    """A user's file comes with its digest, which only Snakemake needs."""
    if not isinstance(value, dict):
        return value
    if value.keys() == {"file", "sha256"}:
        return resolved(Path.cwd(), value["file"])
    return {key: _param(inner) for key, inner in value.items()}


def _write_receipt(path: Path, snakemake: Any, workers: DaskWorkers, seconds: float) -> None:
    write_receipt(
        path,
        snakemake.rule,
        (Path(file).absolute() for file in snakemake.output),
        seconds=round(seconds, 2),
        core_seconds=round(time.process_time() + workers.core_seconds, 2),
        peak_bytes=max(workers.peak_bytes, peak_memory_bytes()),
        all_processes_bytes=peak_memory_bytes() + workers.threads * workers.peak_bytes,
        request={name: snakemake.resources.get(name) for name in ("mem_mb", "runtime")},
    )


@contextmanager
def _plain_errors() -> Iterator[None]:
    try:
        yield
    except Restart as reason:
        log.log(RESTART, "%s The run goes on with that put right, or the next one does.", reason)
        sys.exit(1)
    except (SmartEMError, OSError) as error:
        log.error("%s", error)
        sys.exit(1)
    except ModuleNotFoundError as error:
        log.error("this stage needs a package that is missing: pip install %s", error.name)
        sys.exit(1)
    except KeyboardInterrupt:
        log.error("Stopped. Run again to go on from here.")
        sys.exit(130)
    except Exception as error:
        log.info("The traceback:", exc_info=True)
        log.error("%r. This is a fault in smartem-workflow. Please report it with the log.", error)
        sys.exit(1)
