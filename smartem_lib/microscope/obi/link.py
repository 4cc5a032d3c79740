"""The connection to the board's server, which relays bytes with no framing and no error replies."""

import secrets
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np

from smartem_lib.microscope.obi import commands
from smartem_lib.microscope.protocol import MicroscopeFault

_CHUNK_BYTES = 1 << 20
_SEND_BYTES = 1 << 14


class BoardLink:
    def __init__(self, host: str, port: int, timeout_s: float) -> None:
        self._address, self._timeout_s = (host, port), timeout_s
        self._socket: socket.socket | None = None

    def exchange(self, request: bytes, pixels: int = 0) -> np.ndarray:
        """Send commands, and return their pixels. Markers on both sides prove that none is lost."""
        # Odd, below FF00, and new each time, so that no earlier reply can pass for this one.
        cookie = secrets.randbelow(0x7F00) * 2 + 1
        framed = commands.synchronise(cookie) + request + commands.synchronise(cookie + 2)
        try:
            link = self._socket or self._connect()
            # The board stalls, with the beam on, if its replies are not read while we write.
            with ThreadPoolExecutor(1) as writer:
                sent = writer.submit(_send, link, framed)
                try:
                    reply = _receive(link, commands.marker(cookie), commands.marker(cookie + 2))
                except BaseException:
                    self.drop()  # That ends the writer too.
                    raise
                sent.result()
        except OSError as error:
            self.drop()
            raise MicroscopeFault(
                f"The Open Beam Interface at {self._address[0]}:{self._address[1]} failed "
                f"({error}). Check its server and its USB cable."
            ) from error
        if len(reply) != 2 * pixels:
            raise MicroscopeFault(f"The scan engine sent {len(reply) / 2:g} pixels, not {pixels}.")
        return np.frombuffer(reply, ">u2").astype(np.uint16)

    def _connect(self) -> socket.socket:
        self._socket = socket.create_connection(self._address, self._timeout_s)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # Even on the first, because a client before us may have been killed.
        self._socket.sendall(commands.END_ANY_COMMAND)
        return self._socket

    def drop(self) -> None:
        link, self._socket = self._socket, None
        if link:
            with suppress(OSError):
                link.shutdown(socket.SHUT_RDWR)
            link.close()


def _send(link: socket.socket, request: bytes) -> None:
    """In pieces, because the time limit is for silence and not for the whole request."""
    for start in range(0, len(request), _SEND_BYTES):
        link.sendall(request[start : start + _SEND_BYTES])


def _receive(link: socket.socket, first: bytes, last: bytes) -> bytes:
    """What lies between two markers. Whatever comes before the first is stale."""
    received = bytearray()
    while not received.endswith(last):
        if not (chunk := link.recv(_CHUNK_BYTES)):
            raise ConnectionError("the server closed the connection")
        received += chunk
    if (start := received.find(first)) < 0:
        raise ConnectionError("the reply has no beginning")
    return bytes(received[start + len(first) : -len(last)])
