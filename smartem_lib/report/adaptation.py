"""The page that shows adapted models beside the starter."""

from collections.abc import Mapping
from pathlib import Path

import cv2
import numpy as np
import pandas as pd

from smartem_lib.core.levels import standardised
from smartem_lib.report.page import Chapter, write_page
from smartem_lib.report.pictures import panels, tinted

_SHOWN_PX = 640


def write_adaptation_page(
    path: Path,
    verdict: str,
    scores: pd.DataFrame,
    has_labels: bool,
    scan: np.ndarray,
    segments: Mapping[str, np.ndarray],
) -> None:
    window = np.s_[:_SHOWN_PX, :_SHOWN_PX]
    grey = standardised(cv2.GaussianBlur(scan, (0, 0), 1))[window]
    views = {"A short scan": grey} | {
        name: tinted(grey, labels[window]) for name, labels in segments.items()
    }
    unlabelled = (
        "Without labels, errors are counted against the starter's consensus on the longest scan. "
        "A mistake that the starter makes in every view does not show, so look at the pictures."
    )
    text = f"{verdict} VI is in nats, on fields that were held back, and lower is better."
    chapter = Chapter("Starter and adapted models", text, [panels(views, 3)], {"Scores": scores})
    write_page(path, "SmartEM adaptation", [] if has_labels else [unlabelled], [chapter])
