"""A local web server for results/, with the Neuroglancer viewer itself and our keys for it."""

import hmac
import importlib.util
import json
import os
import re
import threading
import time
from collections.abc import Callable, Collection
from http import HTTPStatus
from http.server import ThreadingHTTPServer
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
from pydantic import ValidationError

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box
from smartem_lib.export.meshes import NO_MESH
from smartem_lib.export.precomputed import layer_info
from smartem_lib.viewer.file_server import FileHandler
from smartem_lib.viewer.proofreading import LiveEdits, TabMessage
from smartem_lib.viewer.snapshot import Snapshots

# The viewer that the neuroglancer package ships starts only under a path of this form.
VIEWER_PATH = "/v/smartem/"
_EVENTS_PATH = "/events/smartem"
_STATE_PATH = "/state/smartem"
_EDIT_PATH = "/edit"
_FIRST_VIEW_PATH = "/first-view"
_LAYER_PATH = re.compile(r"/(live|highlight)/(\w+)/(.+)")
_CHUNK_NAME = re.compile(r"level(\d\d?)/(\d{1,9})-\d+_(\d{1,9})-\d+_(\d{1,9})-\d+")
_MESH_NAME = re.compile(r"mesh/(\d{1,20})(:0)?")
_MESH_INDEX = re.compile(r"/precomputed/neurons/mesh/\d+\.index")
_LIVE_CHUNK_PX = 512
_HIGHLIGHT_INFO = {"data_type": "uint32", "mesh": "mesh"}
_BYTES = "application/octet-stream"
_MAX_REQUEST_BYTES = 2000
_SCRIPT, _PANEL = (Path(__file__).with_name(name) for name in ("viewer.js", "panel.html"))


class Editing:
    """The proofreader, who starts afresh whenever a new analysis is whole."""

    def __init__(
        self, begin: Callable[[Path], LiveEdits], snapshots: Snapshots, token: str
    ) -> None:
        """Only who has the link's `token` may edit, even among the users of one machine."""
        self.token, self._begin, self._snapshots = token, begin, snapshots
        self.proofreader, self._lock = begin(snapshots.folder), threading.Lock()

    def renew(self) -> None:
        with self._lock:
            if self._snapshots.renew():
                self.proofreader = self._begin(self._snapshots.folder)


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
    first_view: Callable[[Path, str], dict[str, Any]] | None = None,
) -> ThreadingHTTPServer:
    """`first_view` gives the viewer's state for results and a base address, where a link has
    none."""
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
    first_view: Callable[[Path, str], dict[str, Any]] | None

    @property
    def _shown(self) -> Path:
        return self.editing.proofreader.scene.results if self.editing else self.results

    def translate_path(self, path: str) -> str:
        results = self._shown if path.startswith(("/volumes/", "/precomputed/")) else self.results
        self.directory = self.viewer if path.startswith(VIEWER_PATH) else str(results)
        return super().translate_path(path.removeprefix(VIEWER_PATH))

    def do_GET(self) -> None:
        try:
            self._get()
        except SmartEMError as error:
            self._refuse(str(error), HTTPStatus.SERVICE_UNAVAILABLE)

    def _get(self) -> None:
        if self.path == VIEWER_PATH:
            page = Path(self.viewer, "index.html").read_bytes()
            script = b"<head><script>" + _SCRIPT.read_bytes() + b"</script>"
            self.send_content("text/html; charset=utf-8", page.replace(b"<head>", script, 1))
        elif self.path == "/panel":
            self.send_content("text/html; charset=utf-8", _PANEL.read_bytes())
        elif self.path == "/" and self.first_view:
            self.send_response(HTTPStatus.FOUND)
            self.send_header("Location", VIEWER_PATH)
            self.end_headers()
        elif self.path == _FIRST_VIEW_PATH and self.first_view:
            if self.editing:
                self.editing.renew()
            self._send_json(self.first_view(self._shown, f"http://{self.headers['Host']}"))
        elif self.path == "/favicon.ico":
            self.send_content("image/x-icon", b"", HTTPStatus.NO_CONTENT)
        elif self.path.startswith(_EVENTS_PATH):
            self._hold_event_stream()
        elif self.editing and (match := _LAYER_PATH.fullmatch(unquote(self.path))):
            self._send_layer(self.editing.proofreader, *match.groups())
        elif _MESH_INDEX.fullmatch(self.path) and not os.path.exists(
            self.translate_path(self.path)
        ):
            self.send_content(_BYTES, NO_MESH)  # The viewer would wait for a fragment's for ever.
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
            request = TabMessage.model_validate_json(self.rfile.read(int(length)))
            self.editing.renew()
            reply = self.editing.proofreader.ask(**request.model_dump())
        except ValidationError:
            return self._refuse("The request needs an action, and voxels as whole (z, y, x).")
        except SmartEMError as error:
            return self._refuse(str(error))
        return self._send_json(reply)

    def _send_json(self, content: object, status: HTTPStatus = HTTPStatus.OK) -> None:
        self.send_content("application/json", json.dumps(content).encode(), status)

    def _refuse(self, message: str, status: HTTPStatus = HTTPStatus.BAD_REQUEST) -> None:
        self._send_json({"message": message}, status)

    def _send_layer(self, proofreader: LiveEdits, layer: str, version: str, name: str) -> None:
        """The neurons as edited, or a question's parts, as precomputed.

        Each version has its address.
        """
        volume, highlight = proofreader.neurons, proofreader.highlights.get(version)
        if name == "info":
            info = layer_info(volume, _LIVE_CHUNK_PX, is_compressed=False)
            return self._send_json(info | ({} if layer == "live" else _HIGHLIGHT_INFO))
        if name == "mesh/info":
            return self._send_json({"@type": "neuroglancer_legacy_mesh"})
        if mesh := _MESH_NAME.fullmatch(name):
            content = highlight.meshes.get(int(mesh[1]), b"") if highlight else b""
            if mesh[2]:
                return self._send_json({"fragments": [mesh[1]] * bool(content)})
            return self.send_content(_BYTES, content)
        if not (chunk := _CHUNK_NAME.fullmatch(name)) or int(chunk[1]) >= volume.levels:
            return self.send_error(HTTPStatus.NOT_FOUND)
        level, left, top, z = map(int, chunk.groups())
        box = Box.of((_LIVE_CHUNK_PX,) * 2, top, left).intersect(volume.box(level))
        source = proofreader if layer == "live" else highlight
        labels = source.read(z, box, level) if source else np.zeros(box.shape, np.uint32)
        return self.send_content(_BYTES, labels.tobytes())

    def _hold_event_stream(self) -> None:
        """Without an open event stream, the viewer shows a warning. It gets no events."""
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", "text/event-stream")
        self.end_headers()
        while True:
            self.wfile.write(b":\n\n")
            time.sleep(5)
