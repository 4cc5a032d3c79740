"""The paper's training chain: which models there are, and what each learns from."""

from dataclasses import dataclass
from typing import Any, Literal

from smartem_lib.config.analysis import Watershed
from smartem_lib.config.learning import Training

_MISTAKES_OF = ("fusedem2b", "decision")


@dataclass(frozen=True)
class ChainLink:
    kind: str
    """As in `smartem train`."""
    needs: tuple[str, ...] = ()
    """Other models of the chain."""
    dwells: Literal["slowest", "any", "mixed", "first scan"] = "mixed"
    annotations: str | None = None
    """The user's labels or masks."""

    @property
    def learns_mistakes(self) -> bool:
        return self.kind in ("errors", "gain")

    @property
    def needs_outside_teacher(self) -> bool:
        return not (self.needs or self.annotations or self.kind == "homogenizer")


def training_chain(settings: Training) -> dict[str, ChainLink]:
    taught = ("slowem2b",) if settings.labels else ()
    chain = {
        "em2b": ChainLink("borders", taught, "any"),
        "fastem2b": ChainLink("borders", taught, "first scan"),
        "fusedem2b": ChainLink("borders", taught),
        "decision": ChainLink("decision", taught),
        "errnet": ChainLink("errors", _MISTAKES_OF),
        "gain": ChainLink("gain", _MISTAKES_OF),
        "homogenizer": ChainLink("homogenizer"),
        "emexclude": ChainLink("interiors", taught),
    }
    if settings.labels:
        chain["slowem2b"] = ChainLink("borders", dwells="slowest", annotations=settings.labels)
    for name, masks in (
        ("eminclude", settings.include_masks),
        ("emexclude", settings.exclude_masks),
    ):
        if masks:
            chain[name] = ChainLink("structure", annotations=masks)
    return chain


def link_settings(
    link: ChainLink, settings: Training, scan_dwell_ns: float, watershed: Watershed
) -> dict[str, Any]:
    """Only those that bear on this model, so that no other trains it again."""
    has_starter = link.kind not in ("structure", "interiors")
    return {
        "kind": link.kind,
        "dwells": scan_dwell_ns if link.dwells == "first scan" else link.dwells,
        "from_starter": settings.start_from == "starter" and has_starter,
        "clahe": settings.clahe and link.kind in ("borders", "decision"),
        "steps": settings.steps,
        "seed": settings.seed,
        "examples": settings.examples if link.learns_mistakes else 0,
        "watershed": (watershed if link.learns_mistakes else Watershed()).model_dump(),
    }
