"""The project's settings: one strict model, its reader and its writer."""

from smartem_lib.config.model import Config
from smartem_lib.config.read import build_config, read_config

__all__ = ["Config", "build_config", "read_config"]
