"""A self-contained HTML page of text, tables and figures."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from smartem_lib import __version__
from smartem_lib.core.files import write_bytes

_MAX_ROWS = 30


@dataclass
class Chapter:
    title: str
    text: str = ""
    figures: list[Figure] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)


def _data_url(figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="jpeg", dpi=110, pil_kwargs={"quality": 90})
    return f"data:image/jpeg;base64,{base64.b64encode(picture.getvalue()).decode()}"


def _cell(value: object) -> str:
    if value is None or value != value:
        return "not known"
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return str(value)


def write_page(
    path: Path, title: str, warnings: Sequence[str], chapters: Sequence[Chapter]
) -> None:
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("smartem_lib.export", "."), autoescape=True
    )
    pages.filters |= {"data_url": _data_url, "cell": _cell}
    html = pages.get_template("page.html").render(
        title=title, warnings=warnings, chapters=chapters, max_rows=_MAX_ROWS, version=__version__
    )
    write_bytes(path, html.encode())
