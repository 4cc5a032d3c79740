"""Optimising a project's plan."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.progress import duration
from smartem_lib.operate.knowledge import Knowledge, known_of, last_examination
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
from smartem_lib.project.instrument import freedom_of
from smartem_lib.wafer.grid import Mosaic

_WELL_SHORT = 0.9


@dataclass(frozen=True)
class Wish:
    days: float | None = None
    """If given, the best quality in this time. Otherwise the fastest plan of the quality below."""
    quality_ns: float | None = None
    """As good as a uniform scan of this dwell at 4 nm. By default the config's."""
    tolerance: float | None = None
    """The VI, in nats, by which it may fall short of that."""
    coarsest_nm: float | None = None
    widest_um: float | None = None
    overlap_nm: float = Limits.overlap_nm


class Optimum(NamedTuple):
    chosen: Option
    uniform: Option | None
    """The fastest uniform scan that is as good."""
    conventional: Option
    options: list[Option]
    notices: list[str]


def search_for(project: Project, mosaics: Sequence[Mosaic], known: Knowledge) -> Search:
    """In the project's own frame and grid."""
    config = project.config
    limits = Limits(
        config.imaging.pixel_nm, max_dose_ns=config.faults.max_dose_ns, keeps_frame=True
    )
    own = [mosaic for mosaic in mosaics if mosaic.imaging.is_auto] or mosaics
    return Search(own, config.wafer, known.overheads, known.quality, freedom_of(project), limits)


def as_expected(project: Project, mosaics: Sequence[Mosaic], known: Knowledge) -> list[Mosaic]:
    """With the scans that `auto` is expected to choose."""
    if not any(mosaic.imaging.is_auto for mosaic in mosaics):
        return list(mosaics)
    imaging = project.config.imaging
    way = search_for(project, mosaics, known).as_good_as(imaging.quality_ns, known.may_rescan)
    chosen = imaging.changed(**way.schedule)
    return [replace(own, imaging=chosen) if own.imaging.is_auto else own for own in mosaics]


def ways_to_image(
    project: Project, mosaics: Sequence[Mosaic], known: Knowledge, conventional_ns: float
) -> dict[str, Option]:
    """This project's own way, the conventional scan, and the fastest ways that are as good.

    If no rescans are that good, the best of them stand in.
    """
    search = search_for(project, as_expected(project, mosaics, known), known)
    ways = {"this project": search.present(), "conventional": search.uniform(conventional_ns)}
    options, worst = list(search.options()), ways["conventional"].expected.loosened(AS_GOOD_VI)
    for name, is_uniform in (("fastest uniform", True), ("fastest with rescans", False)):
        own = [option for option in options if option.imaging.is_uniform == is_uniform]
        if way := fastest(own, worst) or best_of(own):
            ways[name] = way
    if frame_px := last_examination(project).get("sharp_frame_px"):
        limits = replace(search.limits, keeps_frame=False, finest_nm=search.limits.coarsest_nm)
        wide = replace(search, freedom=replace(search.freedom, frames_px=[frame_px]), limits=limits)
        if (way := fastest(wide.options(), worst)) and way.imaging.tile_width_px == frame_px[0]:
            ways["wide frame"] = way
    return ways


def optimize(project: Project, mosaics: Sequence[Mosaic], wish: Wish) -> Optimum:
    config = project.config
    if config.imaging.policy != "gain" or config.multiresolution.regions:
        raise SmartEMError(
            "config.yaml: --optimize knows the quality of uniform scans and of the `gain` policy, "
            "without regions. Use those, or plan without it."
        )
    quality, overheads, _, notices = known_of(project)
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
    widest_um = wish.widest_um or Limits.widest_um
    if not wish.widest_um and (found := last_examination(project)):
        widest_um = (
            (found["sharp_frame_px"] or [config.imaging.tile_width_px])[0]
            * config.imaging.pixel_nm
            / 1000
        )
        notices.append(f"Tiles stay within {widest_um:.1f} um, which `smartem doctor` found sharp.")
    limits = Limits(coarsest_nm, widest_um, wish.overlap_nm, config.faults.max_dose_ns)
    search = Search(mosaics, config.wafer, overheads, quality, freedom_of(project), limits)
    if search.has_fixed_grids:
        notices.append(
            "The S-ROI list counts tiles, so the frame is kept. Give widths and heights to free it."
        )
    options = list(search.options())
    tolerance = AS_GOOD_VI if wish.tolerance is None else wish.tolerance
    worst = quality.uniform(_wanted_ns(project, wish), 4).loosened(tolerance)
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


def settings_to_write(project: Project, chosen: Option, wish: Wish) -> dict[str, dict[str, Any]]:
    """A dwell that is measured stays so, unless the wish is one that measuring cannot follow."""
    settings = chosen.settings
    if project.config.imaging.is_auto and not wish.days and wish.tolerance is None:
        frame = chosen.imaging.model_dump(include={"tile_width_px", "tile_height_px", "pixel_nm"})
        wanted_ns = _wanted_ns(project, wish)
        # The same dose, on pixels of the new size.
        settings["imaging"] = frame | {
            "quality_ns": round(wanted_ns * (frame["pixel_nm"] / 4) ** 2)
        }
    return settings


def _wanted_ns(project: Project, wish: Wish) -> float:
    """At 4 nm."""
    imaging = project.config.imaging
    return (
        wish.quality_ns
        or imaging.quality_ns * (4 / imaging.pixel_nm if imaging.is_auto else 1) ** 2
    )


def _nothing_fits(options: Sequence[Option], wish: Wish) -> str:
    if not options:
        return "No frame fits these limits. Raise --coarsest-nm or --widest-um."
    if wish.days:
        quickest = duration(min(option.wall_seconds for option in options))
        return f"--days: the quickest scan takes {quickest}. Allow more time, or larger pixels."
    return "No scan within faults.max_dose_ns is that good. Lower --quality-ns, or raise the cap."
