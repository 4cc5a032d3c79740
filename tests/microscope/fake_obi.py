"""A byte-level fake of the Open Beam Interface's server, over the fake AutoScript's column."""

import socket
import struct
import threading
from contextlib import suppress

import numpy as np

from smartem_lib.simulate.noise import add_noise, record

FIELDS = {0x00: 1, 0xA0: 6, 0xC0: 2, 0xE0: 3, 0x8E: 1}


class FakeBoard:
    def __init__(self, column):
        self._column, self._rng = column, np.random.default_rng(0)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.blanked, self.has_control, self.misuses, self.exposed = False, False, [], 0
        self.fault, self.fault_after = None, 0
        # The board outlives its connections, in the middle of a command too.
        self._unread, self._reply, self._raster = bytearray(), bytearray(b"\x12\x34\x56"), []
        self._points_left, self._unblanks = 0, False
        column.has_own_scan = False
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self._thread.join()

    def leave_points_open(self, count):
        """As a client does that is killed while it sends them."""
        self._points_left = count

    def _serve(self):
        with suppress(OSError):
            while True:
                with self._listener.accept()[0] as link, suppress(ConnectionError):
                    while chunk := link.recv(4093):
                        self._unread += chunk
                        while self._step():
                            pass
                        if not self._answer(link):
                            break

    def _answer(self, link):
        reply, self._reply = self._reply, bytearray()
        if self.fault and self.exposed > self.fault_after:
            fault, self.fault = self.fault, None
            if fault == "silence":
                while link.recv(1 << 20):
                    pass
            if fault != "lost pixel":
                return False
            middle = len(reply) // 4 * 2
            del reply[middle : middle + 2]
        link.sendall(reply)
        return True

    def _take(self, size):
        taken = bytes(self._unread[:size])
        del self._unread[:size]
        return taken

    def _step(self):
        if self._points_left:
            count = min(self._points_left, len(self._unread) // 6)
            x, y, dwell = np.frombuffer(self._take(6 * count), ">u2").reshape(-1, 3).T.astype(int)
            self._points_left -= count
            return count and self._expose(y, x, dwell)
        count = FIELDS.get(self._unread[0], 0) if self._unread else 0
        if len(self._unread) < 1 + 2 * count:
            return False
        code, *fields = struct.unpack(f">B{count}H", self._take(1 + 2 * count))
        self._obey(code, fields)
        return True

    def _obey(self, code, fields):
        if code == 0x00:
            self._reply += struct.pack(">HH", 0xFFFF, *fields)
        elif code == 0xA0:
            x, y = (
                start + np.arange(n) * step // 256 for start, n, step in (fields[:3], fields[3:])
            )
            self._raster = np.stack(np.meshgrid(y, x, indexing="ij"), -1).reshape(-1, 2)
        elif code == 0xC0:
            run, self._raster = np.split(self._raster, [fields[0] + 1])
            self._expose(*run.T, np.full(len(run), fields[1]))
        elif code == 0x8E:
            self._points_left = fields[0] + 1
        elif code in (0x30, 0x31):
            self.has_control = code == 0x31
            if not self._column.blanked and (code == 0x30 or not self.blanked):
                self.misuses.append("the beam was left on the tissue")
        elif code in (0x51, 0x52):
            self.blanked, self._unblanks = self.blanked or code == 0x51, code == 0x52
        elif code not in (0x10, 0x20, 0x41):
            self.misuses.append(f"command {code:02x}")

    def _expose(self, y, x, dwell):
        if self._unblanks:
            self.blanked, self._unblanks = False, False
        # With control, the board's blanking takes the place of the column's.
        if self.blanked or not self.has_control:
            self._reply += bytes(2 * len(x))
            return True
        clean = self._column.clean_field()
        codes_per_px = 16_384 // clean.shape[1]
        top = (16_384 - len(clean) * codes_per_px) // 2
        signal = clean[
            np.clip((y - top) // codes_per_px, 0, len(clean) - 1),
            x // codes_per_px % clean.shape[1],
        ]
        self.exposed += len(x)
        averaged_ns = 125 * 2 ** int(np.log2(dwell[0] + 1))
        values = record(add_noise(signal[None], averaged_ns, self._rng))[0]
        self._reply += (values & 0xFFFC).astype(">u2").tobytes()
        return True
