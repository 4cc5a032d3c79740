import subprocess
import tempfile

import pytest

from tests.conftest import PROGRAMS


class Server:
    def __init__(self, folder):
        self._command = [PROGRAMS / "smartem", "view", folder]
        self._errors = tempfile.TemporaryFile("w+")  # noqa: SIM115
        self.start()

    def errors(self):
        with self._errors:
            self._errors.seek(0)
            return self._errors.read()

    def start(self):
        self._process = subprocess.Popen(
            self._command, stdout=subprocess.PIPE, stderr=self._errors, text=True
        )
        self.link = self._process.stdout.readline().split()[1]

    def stop(self):
        with self._process:
            self._process.kill()


@pytest.fixture
def server(finished_copy):
    running = Server(finished_copy)
    yield running
    running.stop()
    assert "Traceback" not in running.errors()
