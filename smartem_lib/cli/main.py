"""The entry point. Commands import what they need when they run, so that --help is instant."""

import argparse
import io
import logging
import sys
from collections.abc import Sequence

from smartem_lib import SmartEMError, __version__
from smartem_lib.cli import (
    cascade,
    exchange,
    images,
    importing,
    microscope,
    models,
    project,
    proofreading,
    restore,
    results,
)
from smartem_lib.core.progress import log_to

_OPENCV_REMEDY = (
    "OpenCV needs a graphics library that this machine lacks, because FEABAS installed its desktop "
    "build. Replace it: pip install --force-reinstall --no-deps opencv-contrib-python-headless"
)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "smartem", description="Machine-learning-guided electron microscopy for connectomics."
    )
    parser.add_argument("--version", action="version", version=f"smartem-workflow {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    on_projects = project, microscope, importing, results, proofreading
    for group in (*on_projects, images, restore, models, exchange, cascade):
        group.add_commands(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    options = build_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A console may lack a name's letters.
    log_to(logging.StreamHandler())
    try:
        return int(options.handler(options) or 0)
    except (SmartEMError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
    except ImportError as error:
        if error.name == "torch":
            print(
                "error: this needs PyTorch. Install it with `pip install torch`.", file=sys.stderr
            )
        elif "cannot open shared object" in str(error):
            print(f"error: {_OPENCV_REMEDY}", file=sys.stderr)
        else:
            raise
    except KeyboardInterrupt:
        print("Stopped.", file=sys.stderr)
        return 130
    return 1
