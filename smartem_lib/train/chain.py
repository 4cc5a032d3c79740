"""The paper's training chain: which models there are, and what each learns from."""

from dataclasses import dataclass
from typing import Literal

from smartem_lib.config.learning import Training

ADAPTED_FOLDER = "models/adapted"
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
