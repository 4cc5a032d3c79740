"""The board's commands as bytes: one of code, then big-endian 16-bit fields."""

import math
import struct

import numpy as np

DAC_CODES = 16_384
SAMPLE_NS = 125
FLUSH, ABORT = b"\x20", b"\x10"
TAKE_CONTROL, RELEASE_CONTROL, ELECTRON_BEAM = b"\x31", b"\x30", b"\x41"
BLANK, UNBLANK_WITH_NEXT_PIXEL = b"\x51", b"\x52"
_MAX_RUN = 65_536
_MAX_POINTS = 64
END_ANY_COMMAND = ABORT * (6 * _MAX_POINTS + 2) + BLANK
"""A lost connection can leave the board in the middle of a command, where it would take new
commands for fields. These bytes fill the longest one that we send. As commands they only abort a
raster. As fields they spoil at most one spot, for 64 times 0.5 ms."""


def synchronise(cookie: int) -> bytes:
    """Also selects 16-bit replies. The board answers with `marker(cookie)`."""
    return struct.pack(">BH", 0x00, cookie) + FLUSH


def marker(cookie: int) -> bytes:
    """No 16-bit pixel holds FF FF."""
    return struct.pack(">HH", 0xFFFF, cookie)


def dwell_code(dwell_ns: float) -> int:
    return round(dwell_ns / SAMPLE_NS) - 1


def raster(start: tuple[int, int], shape: tuple[int, int], step: int, dwell_ns: float) -> bytes:
    """`start` is (y, x) in DAC codes, and `step` is in 256ths of one."""
    region = struct.pack(">B6H", 0xA0, start[1], shape[1], step, start[0], shape[0], step)
    pixels = math.prod(shape)
    runs = (min(_MAX_RUN, pixels - done) for done in range(0, pixels, _MAX_RUN))
    return region + b"".join(struct.pack(">BHH", 0xC0, n - 1, dwell_code(dwell_ns)) for n in runs)


def points(y: np.ndarray, x: np.ndarray, dwell_ns: float) -> bytes:
    triples = np.column_stack([x, y, np.full(len(x), dwell_code(dwell_ns))]).astype(">u2")
    runs = (triples[done : done + _MAX_POINTS] for done in range(0, len(triples), _MAX_POINTS))
    return b"".join(struct.pack(">BH", 0x8E, len(run) - 1) + run.tobytes() for run in runs)
