"""Finding a caption bar from the pixels, where no header gives its height."""

import numpy as np

_SAME_SHARE_OF_RANGE = 0.012
_DRAWN_ROW = 0.6
_BLANK_ROW = 0.85
_SCANNED_ROW = 0.5
_MIN_BAR_ROWS = 8
_MAX_BAR_SHARE = 0.35
_MAX_MARGIN_ROWS = 12
_STROKE_SHARE_OF_RANGE = 0.35
_MIN_STROKES = 6
_MIN_TEXT_ROWS = 4


def rows_above_caption(bottom: np.ndarray, height: int) -> int | None:
    """`bottom` is the lower part of an image of this height.

    A caption is a band of one grey at the foot of the image, with a straight top and with writing
    in it. Plain padding has no writing, and tissue has no rows of one grey.
    """
    values = bottom.astype(np.float32)
    steps = np.abs(np.diff(values, axis=1)) / (np.ptp(values) or 1)
    flatness = (steps <= _SAME_SHARE_OF_RANGE).mean(axis=1)
    strokes = (steps > _STROKE_SHARE_OF_RANGE).sum(axis=1)
    lowest = len(values) - _MIN_BAR_ROWS
    for top in range(max(len(values) - round(_MAX_BAR_SHARE * height), 8), lowest):
        # Compression smears the bar's edge over the few rows above it.
        if flatness[top] < _BLANK_ROW or np.median(flatness[top - 8 : top]) > _SCANNED_ROW:
            continue
        end = np.flatnonzero(flatness >= _DRAWN_ROW)[-1] + 1
        bar = slice(top, end)
        is_bar = end - top >= _MIN_BAR_ROWS and len(values) - end <= _MAX_MARGIN_ROWS
        has_text = (strokes[bar] >= _MIN_STROKES).sum() >= _MIN_TEXT_ROWS
        if is_bar and has_text and np.median(flatness[bar]) >= _DRAWN_ROW:
            # Its frame may have made the row or two above it less flat.
            return int(height - len(values) + top - 2)
    return None
