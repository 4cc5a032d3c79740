from dataclasses import dataclass

import numpy as np
from PIL import Image


class Misuse(BaseException):
    """A wrong name, unit, range or order. No `except Exception` in a driver can hide it."""


def require(condition, message):
    if not condition:
        raise Misuse(message)


@dataclass(frozen=True)
class Point:
    x: float
    y: float


@dataclass(frozen=True)
class Limits:
    min: float
    max: float


@dataclass(frozen=True, kw_only=True)
class StagePosition:
    x: float | None = None
    y: float | None = None
    z: float | None = None
    r: float | None = None
    t: float | None = None
    coordinate_system: str | None = None


@dataclass(frozen=True)
class Rectangle:
    left: float
    top: float
    width: float
    height: float


@dataclass(frozen=True, kw_only=True)
class GrabFrameSettings:
    resolution: str
    dwell_time: float
    bit_depth: int
    reduced_area: Rectangle | None = None
    line_integration: int = 1


@dataclass(frozen=True)
class AdornedImage:
    data: np.ndarray


@dataclass(frozen=True)
class BitmapPatternDefinition:
    scanned: np.ndarray

    @staticmethod
    def load(path):
        require(isinstance(path, str), "the path must be a string")
        with Image.open(path) as image:
            require((image.format, image.mode) == ("BMP", "RGB"), "bitmaps must be 24-bit BMP")
            _, green, blue = np.moveaxis(np.asarray(image), -1, 0)
        require(np.all(blue[green > 0] == 255), "blue scales the dwell")
        return BitmapPatternDefinition(green > 0)


@dataclass(slots=True)
class StreamPatternDefinition:
    points: np.ndarray | None = None
    repeat_count: int = 100
    bit_depth: int = 12
