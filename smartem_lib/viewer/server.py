"""A local web server for results/, with the Neuroglancer viewer itself and our keys for it."""

import hmac
import importlib.util
import json
import re
import threading
import time
from collections.abc import Callable, Collection
from http import HTTPStatus
from http.server import ThreadingHTTPServer
from pathlib import Path
from typing import Any

from pydantic import BaseModel, Field, ValidationError

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box
from smartem_lib.export.precomputed import layer_info
from smartem_lib.viewer.file_server import FileHandler
from smartem_lib.viewer.proofreading import LiveEdits

# The viewer that the neuroglancer package ships starts only under a path of this form.
VIEWER_PATH = "/v/smartem/"
_EVENTS_PATH = "/events/smartem"
_STATE_PATH = "/state/smartem"
_EDIT_PATH = "/edit"
_FIRST_VIEW_PATH = "/first-view"
_LIVE_PATH = re.compile(
    r"/live/\w+/(?:info|level(\d\d?)/(\d{1,9})-\d+_(\d{1,9})-\d+_(\d{1,9})-\d+)"
)
_LIVE_CHUNK_PX = 512
_MAX_REQUEST_BYTES = 2000
_SCRIPT = Path(__file__).with_name("viewer.js")


class Editing:
    """The proofreader, who starts afresh whenever the analysis has run again."""

    def __init__(self, begin: Callable[[], LiveEdits], token: str) -> None:
        """Only who has the link's `token` may edit, even among the users of one machine."""
        self.token, self._begin, self._lock = token, begin, threading.Lock()
        self._proofreader = begin()

    @property
    def proofreader(self) -> LiveEdits:
        with self._lock:
            if self._proofreader.is_outdated:
                self._proofreader = self._begin()
            return self._proofreader


class _Request(BaseModel):
    action: str
    voxels: list[tuple[int, int, int]] = Field([], max_length=2)
    position: int | None = None


def _viewer_folder() -> str:
    # Found without importing the package, which takes seconds.
    package = importlib.util.find_spec("neuroglancer")
    if not package or not package.origin:
        raise SmartEMError("The viewer is missing. Install it with `pip install neuroglancer`.")
    return str(Path(package.origin).parent / "static" / "client")


def make_server(
    results: Path,
    host: str,
    port: int,
    editing: Editing | None = None,
    other_origins: Collection[str] = (),
    first_view: Callable[[str], dict[str, Any]] | None = None,
) -> ThreadingHTTPServer:
    """`first_view` gives the viewer's state for a base address, where a link has none."""
    settings = {
        "first_view": staticmethod(first_view) if first_view else None,
        "results": results,
        "host": host,
        "editing": editing,
        "other_origins": other_origins,
    }
    handler = type("Handler", (_Handler,), settings | {"viewer": _viewer_folder()})
    try:
        return ThreadingHTTPServer((host, port), handler)
    except (OSError, OverflowError) as error:
        raise SmartEMError(
            f"Cannot listen on {host}:{port} ({error}). Choose another --port."
        ) from error


class _Handler(FileHandler):
    results: Path
    viewer: str
    editing: Editing | None
    first_view: Callable[[str], dict[str, Any]] | None

    def translate_path(self, path: str) -> str:
        self.directory = self.viewer if path.startswith(VIEWER_PATH) else str(self.results)
        return super().translate_path(path.removeprefix(VIEWER_PATH))

    def do_GET(self) -> None:
        if self.path == VIEWER_PATH:
            page = Path(self.viewer, "index.html").read_bytes()
            script = b"<head><script>" + _SCRIPT.read_bytes() + b"</script>"
            self.send_content("text/html; charset=utf-8", page.replace(b"<head>", script, 1))
        elif self.path == "/" and self.first_view:
            self.send_response(HTTPStatus.FOUND)
            self.send_header("Location", VIEWER_PATH)
            self.end_headers()
        elif self.path == _FIRST_VIEW_PATH and self.first_view:
            state = self.first_view(f"http://{self.headers['Host']}")
            self.send_content("application/json", json.dumps(state).encode())
        elif self.path == "/favicon.ico":
            self.send_content("image/x-icon", b"", HTTPStatus.NO_CONTENT)
        elif self.path.startswith(_EVENTS_PATH):
            self._hold_event_stream()
        elif self.editing and (match := _LIVE_PATH.fullmatch(self.path)):
            self._send_live(self.editing.proofreader, match)
        else:
            super().do_GET()

    def do_POST(self) -> None:
        if self.path == _STATE_PATH:  # The viewer reports each change of view, and nobody listens.
            return self.send_content("application/json", b'{"g": ""}')
        token, length = self.headers.get("X-Token", ""), self.headers.get("Content-Length", "")
        if self.path != _EDIT_PATH or not self.editing:
            return self._refuse("This server does not take edits.", HTTPStatus.NOT_FOUND)
        if not hmac.compare_digest(token.encode(), self.editing.token.encode()):
            return self._refuse(
                "Open the link that `smartem view` printed last.", HTTPStatus.FORBIDDEN
            )
        if not re.fullmatch(r"[0-9]{1,9}", length) or int(length) > _MAX_REQUEST_BYTES:
            return self._refuse("The request is too long.")
        try:
            request = _Request.model_validate_json(self.rfile.read(int(length)))
            answer = self.editing.proofreader.ask(request.action, request.voxels, request.position)
        except ValidationError:
            return self._refuse("The request needs an action, and voxels as whole (z, y, x).")
        except SmartEMError as error:
            return self._refuse(str(error))
        return self.send_content("application/json", json.dumps(answer).encode())

    def _refuse(self, message: str, status: HTTPStatus = HTTPStatus.BAD_REQUEST) -> None:
        self.send_content("application/json", json.dumps({"message": message}).encode(), status)

    def _send_live(self, proofreader: LiveEdits, match: re.Match[str]) -> None:
        """The neurons as edited, in the precomputed format. Each edit gives them a new address."""
        volume = proofreader.neurons
        if not match[1]:
            info = layer_info(volume, _LIVE_CHUNK_PX, is_compressed=False)
            return self.send_content("application/json", json.dumps(info).encode())
        level, left, top, z = map(int, match.groups())
        if level >= volume.levels:
            return self.send_error(HTTPStatus.NOT_FOUND)
        box = Box.of((_LIVE_CHUNK_PX,) * 2, top, left).intersect(volume.box(level))
        return self.send_content(
            "application/octet-stream", proofreader.read(z, box, level).tobytes()
        )

    def _hold_event_stream(self) -> None:
        """Without an open event stream, the viewer shows a warning. It gets no events."""
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", "text/event-stream")
        self.end_headers()
        while True:
            self.wfile.write(b":\n\n")
            time.sleep(5)
