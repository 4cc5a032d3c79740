"""What acquisition needs from a microscope."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol, runtime_checkable

import numpy as np

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box
from smartem_lib.readers.srois.sroi import StagePosition
from smartem_lib.wafer.grid import Section


class MicroscopeFault(SmartEMError):
    """A failure that may pass, such as a lost connection. `recover` comes before a retry."""


@dataclass
class Ledger:
    """The microscope's own account of its time. Wall time includes beam time."""

    beam_seconds: float = 0.0
    wall_seconds: float = 0.0
    flags: list[str] = field(default_factory=list)
    """What went wrong without stopping the work."""

    def take(self) -> "Ledger":
        """Return the account so far, and start a new one."""
        taken = replace(self)
        self.beam_seconds, self.wall_seconds, self.flags = 0.0, 0.0, []
        return taken


class Scanner(Protocol):
    """The beam, over one field."""

    def scan(self, dwell_ns: float) -> np.ndarray:
        """The whole frame."""

    def rescan(self, mask: np.ndarray, dwell_ns: float) -> np.ndarray:
        """A frame whose values mean something only inside `mask`, and may be slightly displaced."""


@runtime_checkable
class BoxScanner(Scanner, Protocol):
    def scan_boxes(self, boxes: Sequence[Box], dwell_ns: float, count: int) -> np.ndarray:
        """A frame that holds, inside each box, the mean of `count` scans of it."""


class Microscope(BoxScanner, Protocol):
    ledger: Ledger

    def check(self, sections: Sequence[Section], dwells_ns: Sequence[float]) -> None:
        """Refuse a plan that the instrument cannot carry out, before anything moves."""

    def begin_section(self, section: Section, position: StagePosition) -> None:
        """Go to `position` on a new section, and set up the frame and the beam for it."""

    def move_to(self, position: StagePosition) -> None:
        """Go to another tile of the same section."""

    def refocus(self) -> None: ...

    def recover(self) -> None:
        """Return to the state before a fault."""

    def close(self) -> None:
        """Stop scanning and blank the beam."""
