"""`snakemake --logger smartem`: a line or a bar for each rule, and errors in their own words.

Snakemake imports this for every workflow in the environment, so it loads smartem_lib only in use.
"""

import logging
import os
import re
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from snakemake_interface_logger_plugins.base import LogHandlerBase
from snakemake_interface_logger_plugins.common import LogEvent
from snakemake_interface_logger_plugins.settings import LogHandlerSettingsBase

_OUR_ERROR = re.compile(r"SmartEMError:\s*(.*?)\s*(?:\nWildcards:|\n\s*File \"|$)", re.DOTALL)


@dataclass
class LogHandlerSettings(LogHandlerSettingsBase):
    each_job: bool = field(default=False, metadata={"help": "Give Snakemake's usual output."})


class LogHandler(LogHandlerBase):
    writes_to_stream = True
    writes_to_file = False
    has_filter = False
    has_formatter = False
    needs_rulegraph = False

    def __post_init__(self) -> None:
        from smartem_lib.core.progress import BRIEF_VARIABLE

        asked: Any = self.common_settings
        wants_other = asked.verbose or asked.quiet or asked.printshellcmds or asked.debug_dag
        self._is_brief = not (wants_other or getattr(self.settings, "each_job", False))
        self._display: Any = None
        os.environ[BRIEF_VARIABLE] = "1" if self._is_brief else ""

    def emit(self, record: Any) -> None:
        event, message = getattr(record, "event", None), record.getMessage()
        if event == LogEvent.ERROR and (ours := _OUR_ERROR.search(message)):
            print(f"error: {ours[1]}", file=sys.stderr)
        elif self._is_brief and event == LogEvent.WORKFLOW_STARTED:
            from smartem_lib.jobs.display import brief_display

            self._display = brief_display(self.common_settings.dryrun, Path(record.cwd))
        elif self._needs_showing(record, event) and (text := self.format(record)) != "None":
            print(text, file=sys.stdout if self.common_settings.stdout else sys.stderr)

    def _needs_showing(self, record: logging.LogRecord, event: LogEvent | None) -> bool:
        if not self._display or record.getMessage().startswith("Nothing to be done"):
            return True
        return bool(self._display.take(record, event)) and record.levelno >= logging.WARNING

    def close(self) -> None:
        display, self._display = self._display, None
        if display:
            display.end()
        super().close()
