"""What acquisition needs from a microscope."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from smartem_lib.config.acquisition import Pattern
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box, StagePosition
from smartem_lib.wafer.grid import Mosaic


class MicroscopeFault(SmartEMError):
    """A failure that may pass, such as a lost connection. `recover` comes before a retry.

    >>> isinstance(MicroscopeFault("The stage did not answer."), SmartEMError)
    True
    """


@dataclass
class Ledger:
    """The microscope's own account of its time. Wall time includes beam time.

    >>> ledger = Ledger()
    >>> ledger.beam_seconds += 2048 * 1768 * 75e-9
    >>> round(ledger.take().beam_seconds, 2), ledger.beam_seconds
    (0.27, 0.0)
    """

    beam_seconds: float = 0.0
    wall_seconds: float = 0.0
    flags: list[str] = field(default_factory=list)
    """What went wrong without stopping the work."""

    def take(self) -> "Ledger":
        """Return the account so far, and start a new one."""
        taken = replace(self)
        self.beam_seconds, self.wall_seconds, self.flags = 0.0, 0.0, []
        return taken


@runtime_checkable
class Scanner(Protocol):
    """The beam, over one field. Frames are (y, x) arrays of any numeric type, and dwells are in ns.

    >>> isinstance(scanner, Scanner)
    True
    """

    def scan(self, dwell_ns: float) -> np.ndarray:
        """The whole frame."""

    def rescan(self, mask: np.ndarray, dwell_ns: float) -> np.ndarray:
        """A frame whose values mean something only inside `mask`, and may be slightly displaced."""


@runtime_checkable
class BoxScanner(Scanner, Protocol):
    def scan_boxes(self, boxes: Sequence[Box], dwell_ns: float, count: int) -> np.ndarray:
        """A frame that holds, inside each box, the mean of `count` scans of it."""


@runtime_checkable
class Microscope(BoxScanner, Protocol):
    """What a driver provides. Its frames are (y, x) uint16, of the mosaic's `tile_shape`.

    >>> isinstance(scanner, Microscope)  # A scanner alone has no specimen stage.
    False
    """

    ledger: Ledger

    def check(self, mosaics: Sequence[Mosaic], dwells_ns: Sequence[float]) -> None:
        """Refuse a plan that the instrument cannot carry out, before anything moves."""

    def begin_mosaic(self, mosaic: Mosaic, position: StagePosition) -> None:
        """Go to `position` in a new mosaic, and set up the frame and the beam for it."""

    def move_to(self, position: StagePosition) -> None:
        """Go to another tile of the same mosaic."""

    def describe(self) -> dict[str, Any]:
        """The instrument's identity and beam settings, as JSON values, for the mosaic's record."""

    def refocus(self) -> None:
        """Tune again, after a scan that was blurred, blank or saturated."""

    def recover(self) -> None:
        """Return to the state before a fault."""

    def close(self) -> None:
        """Stop scanning and blank the beam."""


class Check(NamedTuple):
    name: str
    passed: bool
    detail: str


@runtime_checkable
class SelfChecking(Protocol):
    def self_checks(self) -> Iterator[Check]:
        """What only this driver can test. `smartem doctor` asks after it has scanned a field."""


@runtime_checkable
class PatternScanner(Protocol):
    def rescan_by(self, pattern: Pattern, mask: np.ndarray, dwell_ns: float) -> np.ndarray:
        """Like `rescan`, which takes the quickest pattern that `smartem doctor` has confirmed."""


@runtime_checkable
class Blanker(Protocol):
    def set_blanked(self, blanked: bool) -> None:
        """Blank or unblank at the column, for a scan engine that steers the beam itself."""
