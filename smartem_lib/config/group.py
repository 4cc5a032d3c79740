"""What all groups of settings have in common."""

from typing import Annotated, Any, Self, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, field_validator

MIN_DWELL_NS = 25

Dwell = Annotated[float, Field(ge=MIN_DWELL_NS, le=100_000)]
Seconds = Annotated[float, Field(ge=0, le=86_400)]
Share = Annotated[float, Field(ge=0, le=1)]


class Group(BaseModel):
    """A group of settings, and the base class of a plug-in's options. Unknown keys are errors.

    The docstring below each field is its entry in the manual.

    >>> class Options(Group):
    ...     gain: float = 1
    >>> Options(gain="2.5").gain
    2.5
    """

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        str_strip_whitespace=True,
        coerce_numbers_to_str=True,
        validate_default=True,
        defer_build=True,  # A job needs few of them, and starts sooner.
    )

    @field_validator("*", mode="before")
    @classmethod
    def _read_as_typed(cls, value: Any, info: ValidationInfo) -> Any:
        field = cls.model_fields[info.field_name or ""]
        if isinstance(value, bool) and bool not in (field.annotation, *get_args(field.annotation)):
            raise ValueError("must not be true or false; put text in quotes")
        if value is None and isinstance(field.default, Group):
            return {}
        return value

    def changed(self, **values: Any) -> Self:
        """A copy with other values, which are checked."""
        return self.model_validate(self.model_dump() | values)
