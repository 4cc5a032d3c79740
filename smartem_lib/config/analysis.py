"""Settings of the analysis. Changing one reruns its stage and those after it."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from smartem_lib.config.group import Group, Share

MATCH_DEPTH = 3
"""A section that cannot be matched is bridged by trying this many nearer the root."""
SMALL_PROJECT_PX = 100_000_000
"""Up to this size, what few users look at takes only seconds, and is made without being asked."""
THIN_SECTION_NM = 15
"""Up to this thickness, a membrane cannot lie between two sections without showing in them."""


class Borders(Group):
    """Border prediction on fused tiles (FUSEDEM2B)."""

    model: str | None = None
    """Model file. Empty: the starter model."""
    views: int = Field(1, ge=1, le=8)
    """Average over this many turns and flips of each tile. Each costs one run of the network."""


class Watershed(Group):
    """2D segments."""

    seed_threshold: float = Field(0.12, gt=0, lt=1)
    """Each region whose border probability is below this seeds a fragment. Supervoxels take a
    tenth of it."""
    merge_threshold: Share = 0.52
    """Fragments join while the mean border probability between them is below about this.
    Supervoxels take 15% of it, and leave the rest to the agglomeration."""


class Stitch(Group):
    """Joining the tiles of a section."""

    search: float = Field(0.15, gt=0, le=0.5)
    """How far a tile may lie from its planned place, as a share of its size."""
    min_confidence: Share = 0.33
    """Block matches that FEABAS scores lower are dropped."""
    min_matched_share: Share = 0.5
    """A section in which fewer of the seams with tissue match is placed by its stage positions,
    and passed over as spoiled. 0 accepts any."""
    remove_shading: bool = True
    """Take out uneven brightness that all the tiles of a section share, if they show any."""
    remove_distortion: bool = True
    """Take out a distortion of the scan that all the tiles of a section share, if they show any."""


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
    keep_drift: bool | Literal["auto"] = True
    """Keep a steady drift of the tissue through the stack. Set false if the images drift.
    `auto`, which imports get, takes it out only if no slant of the tissue explains it."""
    keep_placed: bool = False
    """Leave the sections that are aligned already where they are, so that adding more renders
    nothing again. A new volume then gets a margin, for sections that lie a little off."""
    root: str | None = None
    """Align outward from the section of this name, which stays as it is. Empty: all share the
    correction, or with regions, the middle overview is the root."""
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

    method: Literal["affinities", "axes"] = "affinities"
    """Join by the 3D affinity network and the joiner, or by overlap, shape and medial axes."""
    threshold: Share = 0.4
    """Objects join if the probability that they are one neuron, or with `axes` their score, is
    above this. Higher gives splits, lower gives merges."""
    model: str | None = None
    """Model file for affinities. Empty: the starter model."""
    joiner: str | None = None
    """Model file for the joiner, as `smartem adapt` writes it. Empty: the starter model."""

    @model_validator(mode="after")
    def _check_model(self) -> Self:
        if (self.model or self.joiner) and self.method != "affinities":
            raise ValueError(f"{'model' if self.model else 'joiner'} goes with method: affinities")
        return self


class Synapses(Group):
    """Finding synapses and their partners, and the connectome that follows."""

    enabled: bool = True
    """Whether to look for synapses."""
    model: str | None = None
    """Model file for active zones. Empty: the starter model."""
    partner_model: str | None = None
    """Model file for pre- and postsynaptic sites. Empty: the starter model."""
    threshold: float = Field(0.65, ge=0.05, lt=1)
    """A voxel above this probability belongs to an active zone."""
    min_volume_nm3: float = Field(192_000, ge=0)
    """Smaller zones are dropped. The default is the paper's 400 voxels of 4 x 4 x 30 nm."""
    min_depth_nm: float = Field(55, ge=0)
    """A zone must last over sections that are this thick together. Most false finds
    lie in one thin section."""
    min_per_connection: int = Field(1, ge=1)
    """A connection with fewer synapses is left out of the connectome. The paper asks for 3."""


class Proofreading(Group):
    """What people know about the neurons."""

    edits: str | None = None
    """The table of edits. The viewer makes it at your first edit."""
    skeletons: str | None = None
    """A folder or file of traced skeletons, as SWC, webKnossos NML or CATMAID JSON. They name the
    neurons."""
    labels: str | None = None
    """Images of true neuron ids in the aligned volume, which the report and the target `sweep`
    score against."""
    skeleton_unit_nm: float | None = Field(None, gt=0)
    """The unit of files that state none, such as 1000 for micrometres. Empty: nanometres, unless
    the images show that it is micrometres or voxels."""
    skeleton_origin_nm: tuple[float, float, float] = (0, 0, 0)
    """Where the volume's corner lies among the skeletons: CATMAID's stack translation (x, y, z)."""
    min_nodes: int = Field(2, ge=1)
    """A segment belongs to a skeleton if it holds this many of its nodes, and few of others'."""
    join_by_skeleton: bool = True
    """Make one neuron of all segments that belong to one skeleton."""


class Restore(Group):
    """Synthetic volumes by IsoVEM, for viewing and for other tools. No stage segments them."""

    inpaint: bool = False
    """Make volumes/repaired.ome.zarr, with bad sections, flagged tiles and defects filled."""
    defect_masks: str | None = None
    """A folder of masks of further defects, made like align.fold_masks."""
    isotropic: bool = False
    """Make volumes/isotropic.ome.zarr, from the repaired volume if there is one."""
    ensemble: bool = False
    """Average eight rotations, and make volumes/uncertainty.ome.zarr. Four times the work."""
    network: Literal["unet", "small-transformer", "paper-transformer"] = "unet"
    """`unet` has starter weights. The transformers learn from nothing."""
    minutes: float = Field(5, ge=0, le=100_000)
    """How long each network learns from the volume, which needs PyTorch. 0 uses it as it is."""
    model: str | None = None
    """Model file for `isotropic`. Empty: as `network` says."""
    inpainting_model: str | None = None
    """Model file for `inpaint`. Empty: as `network` says."""

    @property
    def roles(self) -> list[str]:
        """Those of the networks that are needed."""
        return ["inpainting"] * self.inpaint + ["isotropic"] * self.isotropic

    @model_validator(mode="after")
    def _check_in_use(self) -> Self:
        for key, applies in (
            ("defect_masks", self.inpaint),
            ("inpainting_model", self.inpaint),
            ("ensemble", self.isotropic),
            ("model", self.isotropic),
        ):
            if getattr(self, key) and not applies:
                raise ValueError(f"{key} has no effect here; switch on inpaint or isotropic")
        if self.network != "unet" and (self.model or self.inpainting_model or not self.minutes):
            raise ValueError("a new transformer needs minutes to learn, and no model to start from")
        return self


class Export(Group):
    """Output formats beyond OME-Zarr."""

    precomputed: tuple[Literal["fast", "fused", "neurons"], ...] | None = None
    """Volumes to write as Neuroglancer precomputed too. Empty: `neurons`, and in a project of up
    to 100 megapixels `fused` as well."""
    shapes: int = Field(2000, ge=0)
    """This many neurons get a mesh and a skeleton: named ones first, then the largest. Fragments
    get none."""
    shape_pixel_nm: float = Field(24, ge=1, le=1000)
    """Meshes and skeletons are made at about this pixel size."""
    cave_chunk: tuple[
        Annotated[int, Field(ge=64, le=2048)], Annotated[int, Field(ge=1, le=512)]
    ] = (
        512,
        64,
    )
    """Width in pixels and depth in sections of a graph chunk, for the target `cave`."""

    def copies(self, pixels: int) -> tuple[str, ...]:
        """The precomputed volumes of a project of this size."""
        if self.precomputed is not None:
            return self.precomputed
        return ("fused", "neurons") if pixels <= SMALL_PROJECT_PX else ("neurons",)


class Compute(Group):
    """Where tiles and blocks are processed. None of this is meant to change a result."""

    max_workers: int = Field(16, ge=1)
    """The most Dask workers that one job uses."""
    scheduler: str | None = None
    """Address of a running Dask scheduler, whose workers see the project's files."""
    jobqueue: Literal["slurm", "pbs", "sge", "lsf"] | None = None
    """Have each job start its workers through dask-jobqueue."""
    jobqueue_options: dict[str, Any] = Field({})
    """Passed to dask-jobqueue's cluster class, such as queue, account, memory and walltime."""
    gpu: bool = False
    """Run the networks on a CUDA device, through onnxruntime-gpu. This has never been tested."""
    batch_megapixels: float = Field(16, gt=0)
    """Small sections share a job up to this size, and a job gets a worker for each eight times as
    much. Changing it reruns the analysis."""
    block_px: Literal[256, 512, 1024, 2048, 4096] = 4096
    """Side of a Dask block and of a Zarr shard. Changing it renders the volumes again."""

    @model_validator(mode="after")
    def _check_one_cluster(self) -> Self:
        if self.scheduler and self.jobqueue:
            raise ValueError("set scheduler or jobqueue, not both")
        if self.jobqueue_options and not self.jobqueue:
            raise ValueError("jobqueue_options needs jobqueue")
        return self
