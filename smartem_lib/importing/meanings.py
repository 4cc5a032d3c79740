"""What the values of a brought segmentation, border map or mask mean, as the images tell it."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import cv2
import numpy as np
import pandas as pd

from smartem_lib.core.geometry import Box
from smartem_lib.core.progress import log, note
from smartem_lib.importing.brought import Arrangement
from smartem_lib.importing.evidence import LEAST_FIT, Inquiry, Place, correlation
from smartem_lib.segment.tally import add_up, tally
from smartem_lib.store.tiles import to_bytes

_BLUR_NM = 12
_FIRST_CHANNELS = 3
_TOP_IDS = [2**bits - 1 for bits in (8, 16, 31, 32, 63, 64)]
_LEAST_CELLS = 6
_LEAST_CELL_NM2 = 60**2
_LEAST_MASK_FIT = 0.6


class Meaning(NamedTuple):
    how: Arrangement
    convert: Callable[[np.ndarray], np.ndarray]
    """From these channels, stacked, to what is stored."""
    channels: Sequence[int] = (0,)


def _blurred(inquiry: Inquiry, values: np.ndarray) -> np.ndarray:
    sigma = max(_BLUR_NM / inquiry.images.pixel_nm, 0.7)
    return cv2.GaussianBlur(values.astype(np.float32), (0, 0), sigma)


def _edges(labels: np.ndarray) -> np.ndarray:
    padded = np.pad(labels, 1, "edge")
    neighbours = padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]
    return np.asarray(np.logical_or.reduce([labels != each for each in neighbours]))


def _without(labels: np.ndarray, ids: Sequence[int]) -> np.ndarray:
    return np.asarray(labels * ~np.isin(labels, np.array(ids, np.uint64)))


def label_fit(inquiry: Inquiry, how: Arrangement, place: Place, blank: Sequence[int] = ()) -> float:
    """Labels change at membranes. Only what is labelled counts, since that may be a few cells."""
    labels = inquiry.read(how, place)
    labels = _without(labels, blank)
    is_near = _blurred(inquiry, labels > 0) > 0.1
    outlines = np.where(is_near, _blurred(inquiry, _edges(labels) | (labels == 0)), np.nan)
    return correlation(outlines, inquiry.images.membranes(place))


def of_labels(inquiry: Inquiry, is_trusted: bool) -> Meaning:
    if is_trusted:
        return Meaning(inquiry.plainest(inquiry.candidates), lambda values: values[0])
    # One of these may cover a large part that nobody has labelled.
    how = inquiry.on_membranes(partial(label_fit, inquiry, blank=_TOP_IDS[1:]))
    blank = _ids_of_no_cell(inquiry, how)
    _require_many_neurons(inquiry, how, blank)
    for own in blank:
        note("%s: the id %d lies in no one cell, so it means none.", inquiry.brought.source, own)
    _require_whole_neurons(inquiry, how, blank)
    return Meaning(how, lambda values: _without(values[0], blank))


def _ids_of_no_cell(inquiry: Inquiry, how: Arrangement) -> list[int]:
    """One that lies on the membranes, or the type's highest if it runs across them."""
    tables = []
    for place in inquiry.places(how):
        membranes, labels = inquiry.images.membranes(place), inquiry.read(how, place)
        keys = {"id": labels * np.isfinite(membranes)}
        tables.append(tally(keys, border=(membranes > 0.5).view(np.uint8)))
    ids = add_up(tables, ["id"])
    share, usual = ids.border / ids.pixels, ids.border.sum() / max(ids.pixels.sum(), 1)
    is_membrane = (share > 0.7) & (ids.border > 0.25 * ids.border.sum())
    is_highest = _without(ids.id.to_numpy(), _TOP_IDS) == 0
    is_unlabelled = is_highest & (ids.pixels > 0.05 * ids.pixels.sum()) & (share > 0.7 * usual)
    return list(map(int, ids.id[is_membrane | is_unlabelled])) if len(ids) > 2 else []


def _require_many_neurons(inquiry: Inquiry, how: Arrangement, blank: Sequence[int]) -> None:
    """A picture of classes gives all cells one value."""
    owners = []
    for place in inquiry.places(how):
        inside = (inquiry.images.membranes(place) < 0.3).view(np.uint8)
        ids, ranks = np.unique(inquiry.read(how, place), return_inverse=True)
        numbered = cv2.connectedComponents(inside, connectivity=4)[1]
        cells = tally({"cell": numbered, "rank": ranks + 1})
        cells = cells[cells.pixels * inquiry.images.pixel_nm**2 > _LEAST_CELL_NM2]
        mostly = cells.sort_values("pixels").drop_duplicates("cell", keep="last")["rank"]
        owners.append(pd.Series(_without(ids, blank)[mostly - 1], dtype=np.uint64))
    counts = pd.concat(owners).value_counts()
    neurons = counts[counts.index > 0]
    if neurons.sum() and neurons.max() >= max(0.6 * counts.sum(), _LEAST_CELLS * len(owners)):
        raise inquiry.misfit(
            f"gives most cells one id, {neurons.idxmax()}, as a binary picture or one of classes "
            "does. Pass such a picture as --borders or --mask."
        )


def _require_whole_neurons(inquiry: Inquiry, how: Arrangement, blank: Sequence[int]) -> None:
    """An id has an inside, and carries on from section to section."""
    planes, _ = inquiry.brought.covered(how, inquiry.images.shape)
    thin, at_edges, carried, possible = 0, 0, 0, 0
    for z, box in inquiry.places(how):
        labels = inquiry.read(how, (z, box))
        labels, is_edge = _without(labels, blank), _edges(labels)
        at_edges += int(np.count_nonzero(labels[is_edge]))
        thin += int(np.sum((labels[is_edge] > 0) & ~np.isin(labels[is_edge], labels[~is_edge])))
        if z + 1 in planes:
            pairs = tally({"a": labels, "b": inquiry.read(how, (z + 1, box))})
            carried += pairs.pixels[pairs.a == pairs.b].sum()
            possible += pairs.groupby("a").pixels.max().sum()
    if thin > 0.3 * at_edges:
        raise inquiry.misfit(
            "has stray ids all along its edges, as after interpolation or JPEG. Export it without "
            "loss, and resize it by the nearest neighbour."
        )
    if carried < 0.5 * possible:
        raise inquiry.misfit(
            "has ids that do not carry on from section to section, as 2D segments have. Pass those "
            "as --borders, and they are joined in 3D."
        )


def of_borders(inquiry: Inquiry, is_trusted: bool) -> Meaning:
    plain = min(inquiry.candidates, key=lambda how: len(how.departures))
    if inquiry.brought.channel_count(plain) == 1 and _are_segments(inquiry, plain):
        how = plain if is_trusted else inquiry.on_membranes(partial(label_fit, inquiry))
        note("%s: is read as segments, whose outlines are the borders.", inquiry.brought.source)
        return Meaning(how, lambda values: np.array([_outlines(plane) for plane in values[0]]))

    def fit(how: Arrangement, place: Place) -> float:
        channels = range(min(inquiry.brought.channel_count(how), _FIRST_CHANNELS))
        return float(np.fmax.reduce([abs(_map_fit(inquiry, how, place, c)) for c in channels]))

    how = inquiry.plainest(inquiry.candidates) if is_trusted else inquiry.on_membranes(fit)
    places, count = inquiry.places(how), inquiry.brought.channel_count(how)
    samples = np.array([[inquiry.read(how, place, c) for place in places] for c in range(count)])
    fits = np.array([[_map_fit(inquiry, how, place, c) for place in places] for c in range(count)])
    channels, is_inverse = _border_channels(samples, np.nan_to_num(fits).mean(axis=1))
    low, high = _range_of(inquiry, samples[channels])
    kind = "borders" if not is_inverse else "affinities" if len(channels) > 1 else "cell interiors"
    which = f", in channel {' and '.join(str(c + 1) for c in channels)} of {count}" * (count > 1)
    log.info("%s: is read as %s, from %g to %g%s.", inquiry.brought.source, kind, low, high, which)

    def convert(values: np.ndarray) -> np.ndarray:
        shares = np.clip((values.astype(np.float32) - low) / (high - low), 0, 1)
        return to_bytes((1 - shares if is_inverse else shares).max(axis=0))

    inside = np.array([inquiry.images.membranes(place) < 0.1 for place in places])
    if (
        not is_trusted
        and inside.any()
        and np.median(convert(samples[channels])[inside]) > 0.25 * 255
    ):
        raise inquiry.misfit(
            "does not fit as probabilities, because it shows borders inside cells too, as an image "
            "or a map of distances does. Give the probability of a border."
        )
    return Meaning(how, convert, channels)


def _are_segments(inquiry: Inquiry, how: Arrangement) -> bool:
    """Many whole numbers, in flat patches."""
    planes = [inquiry.read(how, place) for place in inquiry.places(how)]
    patches = np.concatenate([plane[~_edges(plane)] for plane in planes])
    _, counts = np.unique(patches, return_counts=True)
    is_flat = len(patches) > 0.5 * np.size(planes) and not np.any(patches % 1)
    return is_flat and np.sort(counts)[:-3].sum() > 0.2 * len(patches)


def _outlines(segments: np.ndarray) -> np.ndarray:
    return np.asarray((_edges(segments) | (segments == 0)) * np.uint8(255))


def _map_fit(inquiry: Inquiry, how: Arrangement, place: Place, channel: int) -> float:
    values = inquiry.read(how, place, channel).astype(np.float32)
    shares = (values - values.min()) / (np.ptp(values) or 1)
    return correlation(_blurred(inquiry, shares), inquiry.images.membranes(place))


def _border_channels(samples: np.ndarray, fits: np.ndarray) -> tuple[list[int], bool]:
    """Those to take, and whether they are high within cells."""
    if np.abs(fits).max() < LEAST_FIT / 2:  # Then borders are whatever there is less of.
        is_inverse = bool(samples[0].mean() > (float(samples.min()) + float(samples.max())) / 2)
        fits = np.full(len(fits), -1.0 if is_inverse else 1.0)
    is_inverse = bool(fits.max() < -0.8 * fits.min())
    fits = -fits if is_inverse else fits
    totals = samples.sum(axis=0, dtype=np.float32)
    if totals.std() < 0.02 * totals.mean():  # Classes add up to one.
        return [int(fits.argmax())], is_inverse
    # Of affinities, the nearest two within a section draw the thinnest lines.
    good = np.flatnonzero(fits >= 0.6 * fits.max())
    thickness = samples[good].mean(axis=(1, 2, 3)) * (-1 if is_inverse else 1)
    return sorted(good[np.argsort(thickness)[:2]].tolist()), is_inverse


def _range_of(inquiry: Inquiry, samples: np.ndarray) -> tuple[float, float]:
    low, high = float(samples.min()), float(samples.max())
    if low < 0 or high > 65_535 or low == high:
        raise inquiry.error(
            f"has values from {low:g} to {high:g}. Give probabilities, from 0 to 1 or over the "
            "range of their type."
        )
    full = next(top for top in (1, 255, 65_535) if high <= top * 1.01)
    # Such as percentages, 12 bits, or the classes 1 and 2.
    return (low, high) if full > 1 and high < full / 2 else (0, full)


def of_mask(inquiry: Inquiry, is_trusted: bool) -> Meaning:
    plain, source = inquiry.plainest(inquiry.candidates), inquiry.brought.source
    lowest, highest = _ends_of(inquiry, plain)

    def kept(how: Arrangement, place: Place) -> np.ndarray:
        return np.asarray(inquiry.read(how, place) != lowest)

    def fit(how: Arrangement) -> float:
        places = inquiry.places(how)
        tissue = np.isfinite([inquiry.images.tissue(place) for place in places])
        return np.nan_to_num(correlation(np.array([kept(how, p) for p in places], float), tissue))

    fits = {} if is_trusted else {how: fit(how) for how in inquiry.candidates}
    best = max(map(abs, fits.values()), default=0)
    # A mask may leave out any tissue, so the images speak only if it fails to leave out the resin.
    if best >= _LEAST_MASK_FIT and (lowest or fits[plain] < best / 2):
        good = [how for how, own in fits.items() if abs(own) >= 0.9 * best]
        how = inquiry.plainest([how for how in good if fits[how] > 0] or good)
        if (is_inverse := fits[how] < 0) or lowest:
            which = "is" if is_inverse else "is not"
            note("%s: the tissue is where it %s %d, as the images show.", source, which, lowest)
        return Meaning(how, lambda values: (values[0] != lowest) != is_inverse)
    whole = range(inquiry.images.shape[0]), Box.of(inquiry.images.shape[1:])
    if lowest and inquiry.brought.covered(plain, inquiry.images.shape) == whole:
        raise inquiry.error(
            f"excludes nothing, because it has no 0, only values from {lowest} to {highest}. Set "
            "it to 0 wherever there is no tissue."
        )
    is_doubtful = inquiry.brought.header.rows_run_up != inquiry.images.header.rows_run_up
    if (
        is_doubtful
        and fits.get(plain, 1) < _LEAST_MASK_FIT
        and not _is_same_upside_down(inquiry, plain)
    ):
        raise inquiry.misfit(
            "may be upside down: an MRC file's rows run from the bottom up, only one of the two "
            "is such a file, and the images cannot tell. Save both in one format."
        )
    return Meaning(plain, lambda values: values[0] != 0)


def _is_same_upside_down(inquiry: Inquiry, how: Arrangement) -> bool:
    turned, places = how._replace(is_turned=(False, True, False)), inquiry.places(how)
    return places == inquiry.places(turned) and all(
        np.array_equal(inquiry.read(how, place), inquiry.read(turned, place)) for place in places
    )


def _ends_of(inquiry: Inquiry, how: Arrangement) -> tuple[int, int]:
    """Its lowest and highest value, as far as it has to be read to find a 0."""
    planes, covered = inquiry.brought.covered(how, inquiry.images.shape)
    ends: list[int] = []
    for place in ((z, box) for z in planes for box in covered.blocks(2048)):
        values = inquiry.read(how, place)
        ends += [int(values.min()), int(values.max())]
        if not values.min():
            break
    return min(ends), max(ends)


MEANINGS = {"segmentation": of_labels, "borders": of_borders, "mask": of_mask}
