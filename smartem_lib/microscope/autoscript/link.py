"""The connection to Thermo Fisher's AutoScript 4 server, and its errors in our terms."""

import importlib
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from smartem_lib.config.acquisition import Instrument
from smartem_lib.core.errors import SmartEMError
from smartem_lib.microscope.protocol import Ledger, MicroscopeFault

_PACKAGE = "autoscript_sdb_microscope_client"


class Connection:
    def __init__(self, settings: Instrument, ledger: Ledger) -> None:
        if not settings.host:
            raise SmartEMError(
                "config.yaml: set microscope.host to the AutoScript server's address."
            )
        self._settings, self._ledger = settings, ledger
        try:
            self._client_class = importlib.import_module(_PACKAGE).SdbMicroscopeClient
            self.structures: Any = importlib.import_module(f"{_PACKAGE}.structures")
            self.enums: Any = importlib.import_module(f"{_PACKAGE}.enumerations")
            self.refusal = importlib.import_module(
                "autoscript_core.common"
            ).ApplicationServerException
        except ImportError as error:
            raise SmartEMError(
                f"AutoScript cannot be imported ({error}). Install the vendor's wheels into this "
                "environment, or acquire on the support computer and run only `analysis` here."
            ) from error
        self._client: Any = None
        self.has_connected = False

    @contextmanager
    def call(self, doing: str) -> Iterator[Any]:
        """Yield the client, connecting if need be, and count the time spent with it."""
        started = time.perf_counter()
        try:
            yield self._client or self._connect()
        except SmartEMError:
            raise
        except self.refusal as error:
            raise SmartEMError(f"The microscope refused {doing}: {error}") from error
        except Exception as error:  # What a lost connection raises is not documented.
            self.drop()
            raise MicroscopeFault(
                f"AutoScript at {self._settings.host}:{self._settings.port} failed during {doing} "
                f"({type(error).__name__}: {error}). Check the server and the network."
            ) from error
        finally:
            self._ledger.wall_seconds += time.perf_counter() - started

    def _connect(self) -> Any:
        client = self._client_class()
        client.connect(self._settings.host, self._settings.port)
        self._client, self.has_connected = client, True
        client.specimen.stage.set_default_coordinate_system(self.enums.CoordinateSystem.RAW)
        return client

    def drop(self) -> None:
        client, self._client = self._client, None
        if client:
            with suppress(Exception):  # It may be gone already.
                client.disconnect()
