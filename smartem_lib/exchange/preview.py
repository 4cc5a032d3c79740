"""A picture of what an imported network makes of one image."""

from pathlib import Path

import numpy as np

from smartem_lib.config.analysis import Watershed
from smartem_lib.core.files import replacing
from smartem_lib.core.geometry import Box
from smartem_lib.core.levels import standardised
from smartem_lib.core.resample import resize
from smartem_lib.nets.borders import predict_borders, with_dark_membranes
from smartem_lib.nets.model import load_model, sigmoid
from smartem_lib.nets.slabs import slab_input
from smartem_lib.report.pictures import panels, tinted
from smartem_lib.segment.watershed import segment

_SIDE_PX = 512


def draw_preview(path: Path, role: str, image: np.ndarray, pixel_nm: float, out: Path) -> None:
    model, frame = load_model(path, role), Box.of(image.shape)
    side = round(_SIDE_PX * model.card.pixel_nm / pixel_nm)
    image = image[Box.of((side, side)).shift(*frame.centre - side / 2).intersect(frame).slices]
    (dark,) = with_dark_membranes([image.astype(np.float32)], pixel_nm, "auto")
    grey = standardised(resize(dark, model.working_shape(dark.shape, pixel_nm))).clip(1)
    if role == "borders":
        border = predict_borders(model, grey, None, model.card.pixel_nm)[0]
        segments = segment(border, Watershed())
        views = {"Borders (dark)": 255 * (1 - border), "Segments": tinted(grey, segments)}
    else:
        maps = 255 * sigmoid(model(slab_input(np.array([grey] * len(model.card.sections)))))
        titles = {"Active zones (bright)": 0}
        if role == "affinities":
            titles = {"Along z (bright in cells)": 0, "Along x (bright in cells)": 3}
        views = {title: maps[channel] for title, channel in titles.items()}
    with replacing(out) as partial:
        panels({"Image": grey} | views, 1 + len(views), model.card.pixel_nm).savefig(
            partial, dpi=130
        )
