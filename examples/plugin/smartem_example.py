"""One plug-in of each kind. They use nothing but the public names of smartem_lib."""

import re

import numpy as np

from smartem_lib import (
    DriverPlugin,
    Group,
    Layout,
    LayoutPlugin,
    Ledger,
    PolicyPlugin,
    RankingPolicy,
    SourceTile,
)


class BoardOptions(Group):
    square_px: int = 16


class Checkerboard:
    """A microscope that sees the same board wherever it looks."""

    def __init__(self, setup):
        self.ledger, self._square_px = Ledger(), setup.options.square_px
        self._rng = np.random.default_rng(setup.retakes)

    def check(self, mosaics, dwells_ns):
        """A real driver raises SmartEMError here if the plan is beyond its instrument."""

    def begin_mosaic(self, mosaic, position):
        rows, columns = np.indices(mosaic.tile_shape) // self._square_px
        self._board = 20_000 + 10_000 * ((rows + columns) % 2)

    def move_to(self, position):
        """A real driver moves its specimen stage to `position.x_m` and `position.y_m`."""

    def describe(self):
        return {"name": "checkerboard", "square_px": self._square_px}

    def scan(self, dwell_ns):
        return self.rescan(np.ones(self._board.shape, bool), dwell_ns)

    def rescan(self, mask, dwell_ns):
        seconds = float(mask.sum() * dwell_ns * 1e-9)
        self.ledger.beam_seconds += seconds
        self.ledger.wall_seconds += seconds
        noise = self._rng.normal(0, 20_000 / dwell_ns**0.5, mask.shape)
        return ((self._board + noise) * mask).astype(np.uint16)

    def scan_boxes(self, boxes, dwell_ns, count):
        mask = np.zeros(self._board.shape, bool)
        for box in boxes:
            mask[box.slices] = True
        return self.rescan(mask, dwell_ns * count)

    def refocus(self):
        """It is always in focus."""

    def recover(self):
        """It has no faults."""

    def close(self):
        """A real driver blanks its beam here."""


class DarkestOptions(Group):
    invert: bool = False


def darkest(options, imaging, folder):
    def worth(scanned):
        image = scanned.image if options.invert else -scanned.image
        return image - image.min()

    return RankingPolicy(worth, imaging)


class NameOptions(Group):
    pixel_nm: float = 4


def read_pixel_names(folder, hints):
    """Files such as s3_y0_x1800.png, whose names give their place in pixels."""
    sections = {}
    for path in sorted(folder.glob("*.png")):
        if match := re.fullmatch(r"(\w+)_y(\d+)_x(\d+)", path.stem):
            tile = SourceTile.at(path, top=int(match[2]), left=int(match[3]))
            sections.setdefault(match[1], []).append(tile)
    return Layout({"": sections}, pixel_nm=hints.options.pixel_nm) if sections else None


DRIVER = DriverPlugin(build=Checkerboard, options=BoardOptions, is_hardware=False)
POLICY = PolicyPlugin(build=darkest, options=DarkestOptions)
LAYOUT = LayoutPlugin(read=read_pixel_names, options=NameOptions)
