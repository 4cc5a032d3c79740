"""Settings of the analysis. Changing one reruns its stage and those after it."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from smartem_lib.config.acquisition import Share
from smartem_lib.config.group import Group


class Borders(Group):
    """Border prediction on fused tiles (FUSEDEM2B)."""

    model: str | None = None
    """Model file. Empty: the starter model."""


class Watershed(Group):
    """2D segments."""

    seed_threshold: float = Field(0.12, gt=0, lt=1)
    """Each region whose border probability is below this seeds a fragment."""
    merge_threshold: Share = 0.52
    """Fragments join while the mean border probability between them is below about this."""


class Stitch(Group):
    """Joining the tiles of a section."""

    search: float = Field(0.15, gt=0, le=0.5)
    """How far a tile may lie from its planned place, as a share of its size."""
    min_confidence: Share = 0.33
    """Block matches that FEABAS scores lower are dropped."""


class Align(Group):
    """Aligning the sections."""

    pixel_nm: float = Field(16, ge=1, le=1000)
    """Sections are matched at about this pixel size."""
    mesh_nm: float = Field(1500, ge=200)
    """Spacing of the matches and of the elastic mesh."""
    stiffness: float = Field(0.5, gt=0)
    """Higher values deform sections less and leave larger residuals."""
    min_confidence: Share = 0.25
    """Block matches that FEABAS scores lower are dropped."""
    window_sections: int = Field(48, ge=4)
    """Sections relaxed at once. Longer stacks are aligned in overlapping windows."""
    keep_drift: bool = True
    """Keep a steady drift of the tissue against the S-ROIs. Set false if the S-ROIs drift."""
    bad_sections: tuple[str, ...] = ()
    """Names of sections to leave out. Their planes stay blank, and neurons bridge them."""
    fold_masks: str | None = None
    """A folder of images named after sections, covering the montage, non-zero on folds."""


class Homogenize(Group):
    """A synthetic image that looks like a uniform slow scan. It is never segmented."""

    enabled: bool = True
    """Whether to make volumes/homogenized.ome.zarr."""
    model: str | None = None
    """Model file. Empty: the starter model."""


class Agglomerate(Group):
    """Joining 2D segments into neurons."""

    threshold: Share = 0.35
    """Segments join while their score is above this. Higher gives splits, lower gives merges."""


class Export(Group):
    """Output formats beyond OME-Zarr."""

    precomputed: tuple[Literal["fast", "fused", "neurons"], ...] = ("fused", "neurons")
    """Volumes to write as Neuroglancer precomputed too."""


class Compute(Group):
    """Where tiles and blocks are processed. None of this changes a result."""

    max_workers: int = Field(16, ge=1)
    """The most Dask workers that one job uses."""
    scheduler: str | None = None
    """Address of a running Dask scheduler, whose workers see the project's files."""
    jobqueue: Literal["slurm", "pbs", "sge", "lsf"] | None = None
    """Have each job start its workers through dask-jobqueue."""
    jobqueue_options: dict[str, Any] = Field({})
    """Passed to dask-jobqueue's cluster class, such as queue, account, memory and walltime."""
    batch_megapixels: float = Field(16, gt=0)
    """Small sections share a job up to this size. Changing it reruns the analysis."""
    block_px: Literal[256, 512, 1024, 2048, 4096] = 2048
    """Side of a Dask block and of a Zarr shard. Changing it renders the volumes again."""

    @model_validator(mode="after")
    def _check_one_cluster(self) -> Self:
        if self.scheduler and self.jobqueue:
            raise ValueError("set scheduler or jobqueue, not both")
        if self.jobqueue_options and not self.jobqueue:
            raise ValueError("jobqueue_options needs jobqueue")
        return self
