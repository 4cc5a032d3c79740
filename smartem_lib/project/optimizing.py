"""Optimising a project's plan."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from smartem_lib.config.acquisition import Overheads
from smartem_lib.config.read import VERSION_1_DEFAULTS
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.progress import duration
from smartem_lib.microscope.drivers import DriverPlugin
from smartem_lib.planning.optimize import Limits, Option, Search, best_within, fastest
from smartem_lib.planning.quality import Quality
from smartem_lib.project.folder import Project
from smartem_lib.wafer.grid import Mosaic


@dataclass(frozen=True)
class Wish:
    days: float | None = None
    """If given, the best quality in this time. Otherwise the fastest plan of the quality below."""
    quality_ns: float = 1000
    """As good as a uniform scan of this dwell at 4 nm."""
    tolerance: float = 0.005
    """The VI, in nats, by which it may fall short of that."""
    coarsest_nm: float | None = None
    widest_um: float = Limits.widest_um
    overlap_nm: float = Limits.overlap_nm


class Optimum(NamedTuple):
    chosen: Option
    uniform: Option | None
    """The fastest uniform scan that is as good."""
    conventional: Option
    options: list[Option]
    notices: list[str]


def optimize(project: Project, mosaics: Sequence[Mosaic], wish: Wish) -> Optimum:
    config, notices = project.config, []
    if config.imaging.policy != "gain" or config.multiresolution.regions:
        raise SmartEMError(
            "config.yaml: --optimize knows the quality of uniform scans and of the `gain` policy, "
            "without regions. Use those, or plan without it."
        )
    quality = Quality.calibrated(project.results / "calibration")
    if not quality:
        quality = Quality.ours()
        notices.append(
            f"Quality comes from our curves ({quality.source}), not from your tissue and detector. "
            "Run the target `calibrate` before you rely on it."
        )
    overheads = config.microscope.overheads
    if overheads in (Overheads(), Overheads(**VERSION_1_DEFAULTS["microscope"]["overheads"])):
        overheads = Overheads()
        notices.append("The overheads are the reference's. `smartem doctor` measures yours.")
    coarsest_nm = wish.coarsest_nm or config.imaging.pixel_nm
    if coarsest_nm > max(quality.coarser):
        raise SmartEMError(
            f"--coarsest-nm: quality is known up to {max(quality.coarser):g} nm. Lower it."
        )
    notices.append(
        f"Our cortex has {Quality.ours().pixel_nm:g} nm pixels, so it cannot tell what finer ones "
        "add. VI also says nothing of synapses or of structures inside cells."
    )
    if not wish.coarsest_nm:
        notices.append(
            f"Pixels stay at {coarsest_nm:g} nm or finer. --coarsest-nm allows larger ones."
        )
    limits = Limits(coarsest_nm, wish.widest_um, wish.overlap_nm, config.faults.max_dose_ns)
    freedom = DriverPlugin.named(config.microscope.driver, "microscope.driver").freedom
    search = Search(mosaics, config.wafer, overheads, quality, freedom, limits)
    if search.has_fixed_grids:
        notices.append(
            "The S-ROI list counts tiles, so the frame is kept. Give widths and heights to free it."
        )
    options = list(search.options())
    most_vi = quality.uniform_vi(wish.quality_ns, 4) + wish.tolerance
    chosen = best_within(options, wish.days * 86_400) if wish.days else fastest(options, most_vi)
    if not chosen:
        raise SmartEMError(_nothing_fits(options, wish))
    uniforms = (option for option in options if option.imaging.is_uniform)
    return Optimum(
        chosen,
        fastest(uniforms, chosen.vi if wish.days else most_vi),
        search.conventional(),
        options,
        notices,
    )


def _nothing_fits(options: Sequence[Option], wish: Wish) -> str:
    if not options:
        return "No frame fits these limits. Raise --coarsest-nm or --widest-um."
    if wish.days:
        quickest = duration(min(option.wall_seconds for option in options))
        return f"--days: the quickest scan takes {quickest}. Allow more time, or larger pixels."
    return "No scan within faults.max_dose_ns is that good. Lower --quality-ns, or raise the cap."
