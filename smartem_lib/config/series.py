"""Settings for what goes wrong in a real series of sections."""

from typing import Literal, get_args

from pydantic import Field, field_validator

from smartem_lib.config.group import Group

Correction = Literal["spoiled", "mirror", "stretch", "wander", "order"]
SectionCorrection = Literal["spoiled", "mirror", "stretch"]

MOST_SPOILED = 4
"""Neurons and matches are carried across this many spoiled sections in a row."""


class Series(Group):
    """Sections that are spoiled, mirrored, stretched or out of order."""

    corrections: tuple[Correction, ...] = get_args(Correction)
    """`spoiled` masks dirt, blur and empty frames, and carries neurons across them. `mirror` turns
    a section back that landed upside down. `stretch` undoes compression and another magnification.
    `wander` keeps a deep stack straight. `order` puts sections right that are clearly out of order,
    and names those that were imaged twice. An aligned stack gets only `spoiled`."""
    except_in: dict[str, tuple[SectionCorrection, ...]] = Field({})
    """Corrections that one section is spared, as in `{s0004: [spoiled]}`."""
    sound_masks: str | None = None
    """A folder of images named after sections, covering the montage, non-zero on sound tissue.
    Each takes the place of the mask that we would find."""
    order: tuple[str, ...] = ()
    """These sections share out the planes that they hold among themselves, in this order.
    If you give it, no other section is moved."""
    repeats: tuple[str, ...] = ()
    """Sections that show another one again. They take no plane, and the later ones move up."""

    @field_validator("order", "repeats")
    @classmethod
    def _check_names(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if len(set(names)) < len(names):
            raise ValueError("names a section twice; keep one")
        return names

    def applies(self, correction: Correction, *sections: str) -> bool:
        is_spared = any(correction in self.except_in.get(name, ()) for name in sections)
        return correction in self.corrections and not is_spared


NO_CORRECTIONS = Series.model_construct(corrections=())
