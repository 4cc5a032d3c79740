"""Optimising a project's plan."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from smartem_lib.config.acquisition import Overheads
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.progress import duration
from smartem_lib.microscope.drivers import DriverPlugin
from smartem_lib.planning.optimize import (
    AS_GOOD_VI,
    FLAT_VI,
    Limits,
    Option,
    Search,
    best_of,
    best_within,
    fastest,
)
from smartem_lib.planning.quality import Quality
from smartem_lib.project.folder import Project
from smartem_lib.wafer.grid import Mosaic

_WELL_SHORT = 0.9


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


def _assumed(project: Project) -> tuple[Quality, list[str]]:
    """The best known quality curves, and what is assumed for want of a measurement."""
    notices = []
    if not (quality := Quality.calibrated(project.results / "calibration")):
        quality = Quality.ours(project.config.simulator.noise_level)
        notices.append(
            f"Quality comes from our curves ({quality.source}), at the noise of "
            f"{quality.noise_level:g} in simulator.noise_level. Run the target `calibrate` on your "
            "own tissue before you rely on it."
        )
    if (overheads := project.config.microscope.overheads) == Overheads():
        notices.append(
            f"The overheads are assumed: the reference's for each scan, {overheads.move_s:g} s for "
            "a stage move, and none for tuning. `smartem doctor` measures yours."
        )
    return quality, notices


def own_search(project: Project, mosaics: Sequence[Mosaic]) -> tuple[Search, list[str]]:
    """In the project's own frame and grid. Also returns what is assumed."""
    config, (quality, notices) = project.config, _assumed(project)
    limits = Limits(
        config.imaging.pixel_nm, max_dose_ns=config.faults.max_dose_ns, keeps_frame=True
    )
    freedom = DriverPlugin.named(config.microscope.driver, "microscope.driver").freedom
    overheads = config.microscope.overheads
    return Search(mosaics, config.wafer, overheads, quality, freedom, limits), notices


def ways_to_image(
    project: Project, mosaics: Sequence[Mosaic], conventional_ns: float
) -> tuple[dict[str, Option], list[str]]:
    """In the project's own frame and grid: the conventional scan, and the fastest as good.

    If no rescans are that good, the best of them stand in. Also returns what is assumed.
    """
    search, notices = own_search(project, mosaics)
    ways, options = {"conventional": search.uniform(conventional_ns)}, list(search.options())
    for name, is_uniform in (("fastest uniform", True), ("fastest with rescans", False)):
        own = [option for option in options if option.imaging.is_uniform == is_uniform]
        if way := fastest(own, ways["conventional"].expected.loosened(AS_GOOD_VI)) or best_of(own):
            ways[name] = way
    return ways, notices


def fastest_way(ways: Mapping[str, Option]) -> Option:
    conventional = ways["conventional"]
    return fastest(ways.values(), conventional.expected.loosened(AS_GOOD_VI)) or conventional


def optimize(project: Project, mosaics: Sequence[Mosaic], wish: Wish) -> Optimum:
    config = project.config
    if config.imaging.policy != "gain" or config.multiresolution.regions:
        raise SmartEMError(
            "config.yaml: --optimize knows the quality of uniform scans and of the `gain` policy, "
            "without regions. Use those, or plan without it."
        )
    (quality, notices), overheads = _assumed(project), config.microscope.overheads
    coarsest_nm = wish.coarsest_nm or config.imaging.pixel_nm
    if coarsest_nm > max(quality.vi.coarser):
        raise SmartEMError(
            f"--coarsest-nm: quality is known up to {max(quality.vi.coarser):g} nm. Lower it."
        )
    notices.append(
        f"Our cortex has {Quality.ours().vi.pixel_nm:g} nm pixels, so it cannot tell what finer "
        "ones add. Nothing here measures structures inside cells."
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
    worst = quality.uniform(wish.quality_ns, 4).loosened(wish.tolerance)
    chosen = best_within(options, wish.days * 86_400) if wish.days else fastest(options, worst)
    if not chosen:
        raise SmartEMError(_nothing_fits(options, wish))
    if wish.days and chosen.wall_seconds < _WELL_SHORT * wish.days * 86_400:
        notices.append(
            f"The plan needs only {duration(chosen.wall_seconds)} of that time. The rest would "
            f"lower the VI by less than {FLAT_VI:g}."
        )
    uniforms = (option for option in options if option.imaging.is_uniform)
    return Optimum(
        chosen,
        fastest(uniforms, chosen.expected.loosened(0) if wish.days else worst),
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
