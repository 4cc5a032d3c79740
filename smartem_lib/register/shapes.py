"""Each section's shape before it was mirrored, compressed or imaged at another magnification."""

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from smartem_lib.core.geometry import UNCHANGED, apply_affine, fit_affine
from smartem_lib.register.pair import Matches
from smartem_lib.register.search import Leeway

MIRROR = np.diag([1.0, -1.0])
# Tissue that spreads from one section to the next can seem this stretched. The mesh takes it up.
_LEAST_STRETCH = 0.04
# So many, because the blocks of neighbouring matches overlap.
_STANDARD_ERRORS = 10
_LEAST_FOR_ERROR = 5
_ERROR_OF_FEW = 0.01


class Linked(Protocol):
    @property
    def z(self) -> int: ...
    @property
    def partner_z(self) -> int | None: ...
    @property
    def matches(self) -> Matches: ...
    @property
    def leeway(self) -> Leeway: ...


def is_mirrored(shape: np.ndarray) -> bool:
    return bool(np.linalg.det(shape) < 0)


def lengths(shape: np.ndarray) -> np.ndarray:
    """By how much it stretches along its own two axes."""
    return np.asarray(np.linalg.svd(shape, compute_uv=False))


def plain_unless_clear(shape: np.ndarray, leeway: Leeway, error: float = 0) -> np.ndarray:
    """Without its turn, and without a stretch that errors could explain."""
    side = MIRROR if is_mirrored(shape) and leeway.mirror else UNCHANGED
    _, own, axes = np.linalg.svd(shape)
    is_clear = np.abs(np.log(own + 1e-9)).max() > max(_LEAST_STRETCH, _STANDARD_ERRORS * error)
    return np.asarray(side @ axes.T @ np.diag(own) @ axes) if is_clear and leeway.stretch else side


def _to_partner(matches: Matches) -> tuple[np.ndarray, float]:
    """The linear map, and its standard error."""
    first, second, _ = matches
    affine, reach = fit_affine(second, first), lengths(second - second.mean(0))[-1]
    if reach < 0.05 * lengths(second - second.mean(0))[0]:
        return np.eye(2), np.inf  # Points on a line tell nothing of the other direction.
    if len(first) < _LEAST_FOR_ERROR:
        return affine[:, :2], _ERROR_OF_FEW
    misfit = np.sqrt(np.sum((apply_affine(affine, second) - first) ** 2) / (2 * len(first) - 6))
    return affine[:, :2], float(misfit / reach)


def rest_shapes(chain: Sequence[Linked], known: Mapping[int, np.ndarray]) -> dict[int, np.ndarray]:
    """For each, the 2 x 2 matrix that gives it the shape which most of the chain have.

    A section comes after its partner. Those in `known` keep their shape, and then set the standard.
    """
    is_free = any(any(sheet.leeway) for sheet in chain)
    steps = {
        sheet.z: _to_partner(sheet.matches)
        for sheet in chain
        if sheet.partner_z is not None and sheet.z not in known and is_free
    }

    def following(root: np.ndarray) -> tuple[dict[int, np.ndarray], list[np.ndarray]]:
        """The shapes, and the same with the turns that bring them into the root's frame."""
        shapes, turned = {}, dict[int, np.ndarray]()
        for sheet in chain:
            if sheet.z in steps and sheet.partner_z is not None:
                linear, error = steps[sheet.z]
                whole = turned[sheet.partner_z] @ linear
                shapes[sheet.z] = plain_unless_clear(whole, sheet.leeway, error)
                # One that the user has spared must not pass its shape on to the next.
                true = plain_unless_clear(whole, Leeway(mirror=True, stretch=True), error)
                left, _, right = np.linalg.svd(whole @ np.linalg.inv(true))
                turned[sheet.z] = left @ right @ true
            else:
                usual = root if sheet is chain[0] else UNCHANGED
                shapes[sheet.z] = turned[sheet.z] = known.get(sheet.z, usual)
        return shapes, list(turned.values())

    shapes, turned = following(UNCHANGED)
    if known or not steps:
        return shapes
    squares = np.array([each @ each.T for each in turned])
    typical = turned[np.abs(squares - np.median(squares, axis=0)).sum((1, 2)).round(6).argmin()]
    root = np.linalg.inv(typical)
    if is_mirrored(root) != (np.mean([is_mirrored(each) for each in turned]) > 0.5):
        root = MIRROR @ root
    return following(plain_unless_clear(root, chain[0].leeway))[0]
