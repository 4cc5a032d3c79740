"""A self-contained HTML page of text, tables and figures."""

import base64
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import jinja2
import pandas as pd
from markupsafe import Markup, escape
from matplotlib.figure import Figure

from smartem_lib.core.files import write_bytes
from smartem_lib.core.version import __version__

_MAX_ROWS = 30


@dataclass
class Chapter:
    title: str
    text: str = ""
    figures: list[Figure] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    """A column `mark` may say `good`, `check` or `bad`."""
    mark: str = ""
    """The same for its text."""
    links: dict[str, str] = field(default_factory=dict)
    """To files, from the page's own folder."""

    @property
    def name(self) -> str:
        return self.title.lower().replace(" ", "_")


def _data_url(copies: Path | None, figure: Figure, name: str, number: int) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="jpeg", dpi=110, pil_kwargs={"quality": 90})
    if copies:
        write_bytes(copies / f"{name}_{number}.jpg", picture.getvalue())
    return f"data:image/jpeg;base64,{base64.b64encode(picture.getvalue()).decode()}"


def _cell(value: object) -> str:
    if value is None or value != value:
        return "not known"
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return str(value)


def _with_code(text: str) -> Markup:
    """What stands between backticks is shown as code. All of it stays text."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def write_page(
    path: Path,
    title: str,
    warnings: Sequence[str],
    chapters: Sequence[Chapter],
    copies: Path | None = None,
) -> None:
    """The folder `copies` gets each figure as a file too."""
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("smartem_lib.report", "."), autoescape=True
    )
    pages.filters |= {
        "data_url": partial(_data_url, copies),
        "cell": _cell,
        "with_code": _with_code,
    }
    html = pages.get_template("page.html").render(
        title=title, warnings=warnings, chapters=chapters, max_rows=_MAX_ROWS, version=__version__
    )
    write_bytes(path, html.encode())
