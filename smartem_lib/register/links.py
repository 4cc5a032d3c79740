"""A section's matches with those before it, as they are stored."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from smartem_lib.register.pair import Matches, pooled
from smartem_lib.store.arrays import SUFFIX, Folders, load_arrays, save_arrays

_PREFIXES = ("", "far_")
_ARRAYS = {
    "partner": (np.str_, 0),
    "first": (np.number, 2),
    "second": (np.number, 2),
    "confidence": (np.number, 1),
}


class Link(NamedTuple):
    partner: str
    matches: Matches
    """From the partner's section frame to this one's."""
    likeness: float = np.nan


def save_links(folder: Path, section: str, links: list[Link]) -> None:
    """The nearest one first."""
    arrays: dict[str, object] = {}
    for prefix, link in zip(_PREFIXES, links or [Link("", pooled([]))], strict=False):
        own = {"partner": link.partner, "likeness": link.likeness, **link.matches._asdict()}
        arrays |= {prefix + name: values for name, values in own.items()}
    save_arrays(folder / f"{section}{SUFFIX}", **arrays)


def load_links(folders: Folders, section: str) -> list[Link]:
    stored = load_arrays(path := folders / f"{section}{SUFFIX}", _ARRAYS)
    if "far_partner" in stored:
        load_arrays(path, {f"far_{name}": kind for name, kind in _ARRAYS.items()})
    return [
        Link(
            str(stored[f"{prefix}partner"]),
            Matches(*(stored[prefix + name] for name in Matches._fields)),
            float(stored.get(f"{prefix}likeness", np.nan)),
        )
        for prefix in _PREFIXES
        if str(stored.get(f"{prefix}partner", ""))
    ]
