"""Procedural neuropil of unbounded size that knows its neurons and synapses.

Fibres stand on a jittered lattice, wander and swell from section to section, and press against
each other. A fibre alone is an axon or a spine; a bundle of them makes a dendrite. Everything
follows from the seed and the position, so any two windows agree where they overlap.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import product
from typing import NamedTuple

import cv2
import numpy as np

from smartem_lib.core.geometry import Box

# Lengths are in phantom pixels.
_PIXEL_NM = 6.0
_SPACING = 58
_REACH = 76
_WANDER = 15
_RIPPLE = 7
_SOFTNESS = 7.0
_BUNDLE_SITES = 5
_SYNAPSE_PERIOD = 70
_SYNAPSE_RADIUS = 19
_TEXTURE_SIDE = 768


class Tissue(NamedTuple):
    image: np.ndarray
    labels: np.ndarray
    presynaptic: np.ndarray
    """On each active zone the id of the sending neuron, elsewhere 0."""
    postsynaptic: np.ndarray


@dataclass(frozen=True)
class _Fibre:
    site: tuple[int, int]
    neuron: int
    is_axon: bool
    centre: np.ndarray
    radius: float
    stretch: np.ndarray
    brightness: float
    mitochondrion_radius: float


@lru_cache(maxsize=50_000)
def _draws(*key: int) -> np.ndarray:
    """Uniform numbers that depend on nothing but `key`."""
    return np.random.default_rng([part % 2**32 for part in key]).random(20)


@cache
def _textures() -> tuple[np.ndarray, np.ndarray]:
    """Repeating patterns of cytoplasm grain, and of vesicles as dark rings."""
    rng = np.random.default_rng(0)
    noise = np.tile(rng.standard_normal((_TEXTURE_SIDE,) * 2, np.float32), (2, 2))
    seamless = Box.of((_TEXTURE_SIDE,) * 2, _TEXTURE_SIDE // 2, _TEXTURE_SIDE // 2).slices
    specks = np.maximum(cv2.GaussianBlur(noise[::-1], (0, 0), 2.2) * 7.8 - 2.0, 0)
    grain = 32 * cv2.GaussianBlur(noise, (0, 0), 1.1) - 75 * np.minimum(specks, 0.8)
    rings = np.zeros((_TEXTURE_SIDE,) * 2, np.uint8)
    for corner in product(range(0, _TEXTURE_SIDE, 10), repeat=2):
        if rng.random() < 0.8:
            centre = (corner + rng.integers(-2, 3, 2)).tolist()
            cv2.circle(rings, centre, 3, (255,), 1, cv2.LINE_AA)
    return grain[seamless], cv2.GaussianBlur(rings.astype(np.float32) / 180, (0, 0), 0.6)


def _ramp(values: np.ndarray, start: float, end: float) -> np.ndarray:
    return np.clip((values - start) / (end - start), 0, 1)


@lru_cache(maxsize=20_000)  # Neighbouring tiles share many.
def _fibre(seed: int, site: tuple[int, int], height: float) -> _Fibre:
    draws = _draws(seed, 0, *site)
    owner, is_bundle = _owner(seed, site)
    waves = np.sin(height * (0.007 + 0.012 * draws[:4]) + 2 * np.pi * draws[4:8])
    home = np.array([site[0], site[1] + site[0] % 2 / 2]) + 0.44 * (draws[8:10] - 0.5)
    angle, stretch = np.pi * draws[10] + waves[3] / 2, 1 + 0.4 * draws[11]
    cos, sin = np.cos(angle), np.sin(angle)
    traits = _draws(seed, 0, *owner)
    has_mitochondrion = draws[12] < 0.3 and waves[2] > 0
    return _Fibre(
        site=site,
        neuron=((owner[0] + 2**20) << 21) + owner[1] + 2**20,
        is_axon=not is_bundle and traits[13] < 0.7,
        centre=_SPACING * home + _WANDER * waves[:2] * (0.5 if is_bundle else 1),
        radius=(8 if is_bundle else 12 * draws[14] - 4) + 7 * waves[2],
        stretch=np.array([[cos * stretch, sin * stretch], [-sin / stretch, cos / stretch]]),
        brightness=(168 if is_bundle else 148) + 16 * traits[15],
        mitochondrion_radius=(12 + 9 * draws[16]) * np.sqrt(waves[2]) if has_mitochondrion else 0,
    )


@lru_cache(maxsize=50_000)
def _owner(seed: int, site: tuple[int, int]) -> tuple[tuple[int, int], bool]:
    """The site that names this fibre's neuron, and whether that is a bundle."""
    patch = np.array(site) // _BUNDLE_SITES
    draws = _draws(seed, 1, *patch.tolist())
    core = patch * _BUNDLE_SITES + 1 + (3 * draws[:2]).astype(int)
    down, right = site - core
    right = right + (site[0] % 2 - core[0] % 2) / 2
    along = down * np.cos(np.pi * draws[2]) + right * np.sin(np.pi * draws[2])
    if down**2 + right**2 - 0.6 * along**2 <= 0.5 + 1.1 * draws[3]:
        return (int(core[0]), int(core[1])), True
    return site, False


class Phantom:
    pixel_nm = _PIXEL_NM

    def __init__(self, seed: int, section_nm: float) -> None:
        self._seed = seed
        self._section_px = section_nm / _PIXEL_NM

    def image(self, z: int, box: Box) -> np.ndarray:
        return self.tissue(z, box).image

    def labels(self, z: int, box: Box) -> np.ndarray:
        height = z * self._section_px
        return _Window(box, height, self._fibres(height, box).values()).labels()

    def _fibres(self, height: float, box: Box) -> dict[tuple[int, int], _Fibre]:
        margin = _REACH + _WANDER + _SPACING
        rows = range((box.top - margin) // _SPACING, (box.bottom + margin) // _SPACING + 1)
        columns = range((box.left - margin) // _SPACING, (box.right + margin) // _SPACING + 1)
        return {site: _fibre(self._seed, site, height) for site in product(rows, columns)}

    def tissue(self, z: int, box: Box) -> Tissue:
        height = z * self._section_px
        fibres = self._fibres(height, box)
        top, left = (_draws(self._seed, 3, z)[:2] * _TEXTURE_SIDE).astype(int)
        y, x = np.arange(box.top, box.bottom), np.arange(box.left, box.right)
        grain, vesicles = (
            texture.take(y + top, 0, mode="wrap").take(x + left, 1, mode="wrap")
            for texture in _textures()
        )
        canvas = _Canvas(box, height, fibres.values(), grain)
        for fibre in fibres.values():
            if fibre.mitochondrion_radius > 0:
                canvas.draw_mitochondrion(fibre)
        for sender, receiver, radius in self._synapses(fibres, height):
            canvas.draw_synapse(sender, receiver, radius, vesicles)
        return canvas.finish()

    def _synapses(
        self, fibres: dict[tuple[int, int], _Fibre], height: float
    ) -> Iterator[tuple[_Fibre, _Fibre, float]]:
        """Some axons contact one neighbour again and again. Yields the contacts cut here."""
        for (row, column), sender in fibres.items():
            draws = _draws(self._seed, 2, row, column)
            receiver = fibres.get((row, column + (1 if draws[0] < 0.5 else -1)))
            if sender.is_axon and receiver and not receiver.is_axon and draws[1] < 0.6:
                gap = (height + _SYNAPSE_PERIOD * draws[2]) % _SYNAPSE_PERIOD - _SYNAPSE_PERIOD / 2
                if abs(gap) < 0.8 * _SYNAPSE_RADIUS:
                    yield sender, receiver, float(np.sqrt(_SYNAPSE_RADIUS**2 - gap**2))


class _Window:
    """A box of one section, and the neurons that claim its pixels."""

    def __init__(self, box: Box, height: float, fibres: Iterable[_Fibre]) -> None:
        self._box = box
        y, x = np.arange(box.top, box.bottom)[:, None], np.arange(box.left, box.right)[None]

        def ripple(along: np.ndarray, phase: float) -> np.ndarray:
            slow = 5 * np.sin(along / 23.7 + height / 90 + phase)
            return np.asarray(slow + 1.3 * np.sin(along / 7.9 - height / 30 + phase), np.float32)

        self._y = (y - box.top).astype(np.float32) + ripple(x, 0)
        self._x = (x - box.left).astype(np.float32) + ripple(y, 2)
        self._neurons = defaultdict(list)
        for fibre in fibres:
            if self._near(fibre.centre, _REACH).area:
                self._neurons[fibre.neuron].append(fibre)
        self._ids = np.array(list(self._neurons), np.uint64)

    def _near(self, centre: np.ndarray, reach: float) -> Box:
        (y, x), side = map(int, centre.tolist()), int(reach) + _RIPPLE + 2
        return Box(y - side, x - side, y + side, x + side).intersect(self._box)

    def _distance(self, area: Box, centre: np.ndarray, stretch: np.ndarray) -> np.ndarray:
        top, left = (centre - self._box.origin).tolist()
        y, x = self._y[area.within(self._box)] - top, self._x[area.within(self._box)] - left
        (a, b), (c, d) = stretch.tolist()
        along, across = cv2.addWeighted(y, a, x, b, 0), cv2.addWeighted(y, c, x, d, 0)
        # The last bit of cv2.magnitude depends on where the arrays lie in memory.
        squared = np.add(np.square(along, out=along), np.square(across, out=across), out=along)
        return np.asarray(np.sqrt(squared, out=squared))

    def _claim(self, fibre: _Fibre) -> tuple[Box, np.ndarray]:
        reached = self._near(fibre.centre, _REACH)
        distance = self._distance(reached, fibre.centre, fibre.stretch / _SOFTNESS)
        nearness = np.subtract(float(fibre.radius) / _SOFTNESS, distance, out=distance)
        return reached, np.exp(nearness, out=nearness)

    def _claims(self) -> Iterator[tuple[tuple[slice, slice], np.ndarray]]:
        """For each neuron, where it reaches and how strongly it claims each pixel there."""
        for members in self._neurons.values():
            parts = list(map(self._claim, members))
            area, claim = parts[0]
            if len(parts) > 1:
                edges = np.array([reached for reached, _ in parts])
                area = Box(*edges[:, :2].min(axis=0).tolist(), *edges[:, 2:].max(axis=0).tolist())
                claim = np.zeros(area.shape, np.float32)
                for reached, own in parts:
                    claim[reached.within(area)] += own
            yield area.within(self._box), claim

    def labels(self) -> np.ndarray:
        """A pixel belongs to the neuron that claims it more than all the others together do."""
        best, others = np.full((2, *self._box.shape), 1e-12, np.float32)
        winner = np.zeros(self._box.shape, np.int32)
        for index, (window, claim) in enumerate(self._claims()):
            np.copyto(winner[window], index, where=claim > best[window])
            cv2.accumulate(cv2.min(claim, best[window]), others[window])
            cv2.max(best[window], claim, best[window])
        return np.asarray(self._ids.take(winner) * (best >= others))


class _Canvas(_Window):
    """A window, while it is drawn."""

    def __init__(
        self, box: Box, height: float, fibres: Iterable[_Fibre], grain: np.ndarray
    ) -> None:
        super().__init__(box, height, fibres)
        self._grain = grain
        self._presynaptic, self._postsynaptic = np.zeros((2, *box.shape), np.uint64)
        self._divide_space()
        self._image += grain

    def _divide_space(self) -> None:
        """Give each pixel to the neuron that claims it most, and find its depth in that neuron."""
        best, second, others = np.full((3, *self._box.shape), 1e-12, np.float32)
        winner, runner_up = np.zeros((2, *self._box.shape), np.int32)
        for index, (window, claim) in enumerate(self._claims()):
            own = np.full(claim.shape, index, np.int32)
            wins, loser = (claim > best[window]).view(np.uint8), np.minimum(claim, best[window])
            cv2.copyTo(own, (claim > second[window]).view(np.uint8), runner_up[window])
            cv2.copyTo(winner[window], wins, runner_up[window])
            cv2.copyTo(own, wins, winner[window])
            cv2.accumulate(loser, others[window])
            cv2.max(second[window], loser, second[window])
            cv2.max(best[window], claim, best[window])
        self._neuron, self._rival = self._ids[winner], self._ids[runner_up]
        brightness = [members[0].brightness for members in self._neurons.values()]
        self._image = np.array(brightness, np.float32)[winner]
        self._depth = np.log(best / others) * np.float32(_SOFTNESS / 2)

    def draw_mitochondrion(self, fibre: _Fibre) -> None:
        area = self._near(fibre.centre, 1.5 * fibre.mitochondrion_radius + 2)
        if area.area:
            window = area.within(self._box)
            inside = fibre.mitochondrion_radius - self._distance(area, fibre.centre, fibre.stretch)
            inside = np.minimum(inside, self._depth[window] - 6)
            cover = _ramp(inside, -1, 1) * (self._neuron[window] == fibre.neuron)
            matrix = 52 + 38 * _ramp(inside, 1.5, 4) + 0.9 * self._grain[window]
            self._image[window] += cover * (matrix - self._image[window])

    def draw_synapse(
        self, sender: _Fibre, receiver: _Fibre, radius: float, vesicles: np.ndarray
    ) -> None:
        """A vesicle cloud on the sending side and a dense band on the receiving side."""
        axis = receiver.centre - sender.centre
        length = float(np.linalg.norm(axis))
        middle = sender.centre + axis * (0.5 + (sender.radius - receiver.radius) / 2 / length)
        area = self._near(middle, 2.5 * radius + 8)
        if not area.area:
            return
        window = area.within(self._box)
        distance = self._distance(area, middle, np.eye(2))
        neuron, rival, depth = self._neuron[window], self._rival[window], self._depth[window]
        sending, receiving = neuron == sender.neuron, neuron == receiver.neuron
        cloud = _ramp(distance, 2.5 * radius + 8, 2.5 * radius) * sending * _ramp(depth, 2, 4)
        self._image[window] -= cloud * (8 + 62 * vesicles[window])
        dense = receiving & (rival == sender.neuron)
        band = dense * _ramp(distance, radius + 2, radius - 2) * _ramp(depth, 8, 4)
        self._image[window] += band * (38 + self._grain[window] / 2 - self._image[window])
        touching = dense | (sending & (rival == receiver.neuron))
        zone = touching & (distance < radius) & (depth < 5)
        self._presynaptic[window][zone] = sender.neuron
        self._postsynaptic[window][zone] = receiver.neuron

    def finish(self) -> Tissue:
        membrane = _ramp(self._depth, 2.9, 0.9)
        dark = 72 + 0.8 * self._grain + 45 * _ramp(self._depth, -0.6, -2.5)
        self._image += membrane * (np.minimum(dark, self._image) - self._image)
        labels = self._neuron * (self._depth >= 0)
        return Tissue(self._image, labels, self._presynaptic, self._postsynaptic)
