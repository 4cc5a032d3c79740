"""The time that a lab has booked at the microscope."""

import math
import time


class Booking:
    def __init__(self, seconds: float = math.inf) -> None:
        """They start now. A simulation spends them by its modelled clock too."""
        self._seconds, self._began = seconds, time.monotonic()
        self._modelled_s, self._tile_s = 0.0, 0.0
        self.is_over = False

    def has_time_for_a_tile(self) -> bool:
        """If that takes as long as the last one."""
        spent_s = max(time.monotonic() - self._began, self._modelled_s)
        self.is_over = self.is_over or spent_s + self._tile_s > self._seconds
        return not self.is_over

    def note_tile(self, wall_seconds: float) -> None:
        self._modelled_s += wall_seconds
        self._tile_s = wall_seconds
