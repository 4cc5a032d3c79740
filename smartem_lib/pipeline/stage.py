"""A stage of the workflow, which declares once what it needs, makes and costs.

A stage copies what it needs from the plan in its constructor, and `run` is given no config. So it
cannot read a setting that it did not declare, and its attributes are its rerun triggers.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Literal, NamedTuple, TypeVar

from smartem_lib.config import Config
from smartem_lib.config.group import Group
from smartem_lib.core.workers import Workers
from smartem_lib.pipeline.costs import Cost
from smartem_lib.pipeline.links import follow_link
from smartem_lib.pipeline.project import Project
from smartem_lib.store.raw import MosaicRecord, RawStore
from smartem_lib.store.results import Results

if TYPE_CHECKING:
    from smartem_lib.pipeline.plan import Plan
    from smartem_lib.register.montage import Montage

Value = TypeVar("Value", covariant=True)
Outcome = dict[str, Any] | None
"""What a stage found, for its record."""

Imaged = Literal["mosaics", "fields"]


@dataclass(frozen=True)
class Tracked(Generic[Value]):
    """Something from outside the config, such as a file. Its digest decides on reruns."""

    value: Value
    digest: str


@dataclass(frozen=True)
class Job:
    """What a running stage may touch."""

    root: Path
    workers: Workers
    threads: int = 1
    to_image: Project | None = None
    """Given only to the stages that hold the microscope."""

    @property
    def raw(self) -> RawStore:
        return RawStore(self.root / "raw", follow_link)

    @property
    def results(self) -> Results:
        return Results(self.root / "results")


class Selection(NamedTuple):
    """Some mosaics of raw/, and how the user says that they look."""

    names: Sequence[str]
    membranes: str = "auto"
    not_tissue: tuple[str, ...] = ()

    def only(self, names: Sequence[str]) -> "Selection":
        return self._replace(names=names)

    def records(self, job: Job) -> list[MosaicRecord]:
        return [
            job.raw.read_mosaic(name).seen_as(self.membranes, self.not_tissue)
            for name in self.names
        ]

    def montages(self, job: Job) -> Iterator["Montage"]:
        from smartem_lib.register.montage import Montage

        for name in self.names:
            yield Montage.load(job.raw, job.results, *self.only([name]).records(job))


class Stage(ABC):
    """Its docstring describes its rule. `run` imports what is heavy, so that dry runs are quick."""

    rule: ClassVar[str]
    record: ClassVar[str]
    """The file that marks a finished job. Its wildcards are passed to the constructor."""
    cost: ClassVar[Cost] = Cost()
    images: ClassVar[Imaged | None] = None
    """What it takes from the microscope."""
    collects: ClassVar[Imaged | None] = None
    """It stands in for the stage that images these, in a run that may not."""

    inputs: Sequence[str] = ()

    @abstractmethod
    def __init__(self, plan: "Plan", **wildcards: str) -> None: ...

    @classmethod
    def outputs(cls, config: Config) -> list[str]:
        """Besides the record."""
        return []

    @abstractmethod
    def run(self, job: Job) -> Outcome: ...

    @classmethod
    def files(cls, config: Config) -> list[str]:
        return [*cls.outputs(config), cls.record]

    @classmethod
    def log(cls) -> str:
        record = PurePosixPath(cls.record)
        if "{batch}" in cls.record:
            return f"results/logs/{record.stem}/{{batch}}.log"
        return f"results/logs/{'train/' * (record.parts[0] == 'models')}{record.stem}.log"

    def triggers(self) -> dict[str, Any]:
        """A job is run again when these, or its inputs, have changed."""
        return {name: _plain(value) for name, value in vars(self).items() if name != "inputs"}


def batch_record(name: str) -> str:
    return f"results/work/.batches/{{batch}}/{name}.json"


def stack_record(name: str) -> str:
    return f"results/work/{name}.json"


def volume_files(*names: str) -> list[str]:
    return [f"results/volumes/{name}.ome.zarr/zarr.json" for name in names]


def table_files(*stems: str) -> list[str]:
    return [f"results/{stem}{suffix}" for stem in stems for suffix in (".csv", ".parquet")]


def _plain(value: object) -> Any:
    match value:
        case Tracked():
            return value.digest
        case Group() if not isinstance(value, Config):
            return value.model_dump(mode="json")
        case None | str() | int() | float():
            return value
        case Mapping():
            return {key: _plain(item) for key, item in value.items()}
        case list() | tuple():
            return [_plain(item) for item in value]
    raise TypeError(
        f"a stage cannot keep a {type(value).__name__}; keep single settings, groups of them, or "
        "a Tracked value"
    )
