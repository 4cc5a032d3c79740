"""The entry point. Commands import what they need when they run, so that --help is instant."""

import argparse
import gc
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

# With the usual 700, collections take a tenth of a command's start.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000
_OPENCV_REMEDY = (
    "OpenCV needs a graphics library that this machine lacks, because FEABAS installed its desktop "
    "build. Replace it: pip install --force-reinstall --no-deps opencv-contrib-python-headless"
)
_OVERVIEW = """Machine-learning-guided electron microscopy for connectomics.

Plan       init             Make a project: the demo, a simulation or a wafer
           import           Make a project from tiles or a stack that you have
           plan             Show time, storage and quality, without the microscope
Image      doctor           Test and measure the microscope, on spare tissue
           acquire, retake  Image what is missing, or chosen tiles again
           status, verify   Show the progress, or check every file
Analyse    run              Run the workflow, or one target such as `analysis`
           adapt            Learn from your proofreading
           clean            Free the intermediate results
Look       view             Proofread and audit in the browser
           fetch-skeletons  Download tracings from CATMAID
Share      export           Write a volume as TIFF, OME-Zarr, N5 or HDF5
           transform        Map points between the stage, tiles and the volume

Models:            train, train-cascade, training-data, import-model, export-model
Without a project: segment, mask, evaluate, isotropic, compare
For a new driver:  check-driver

`smartem COMMAND --help` explains each."""


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "smartem",
        usage="smartem [--version] COMMAND ...",
        description=_OVERVIEW,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        add_help=False,
    )
    hidden = argparse.SUPPRESS
    parser.add_argument("-h", "--help", action="help", help=hidden)
    parser.add_argument(
        "--version", action="version", version=f"smartem-workflow {__version__}", help=hidden
    )
    commands = parser.add_subparsers(required=True, prog="smartem", metavar="COMMAND", help=hidden)
    on_projects = project, microscope, importing, results, proofreading
    for group in (*on_projects, images, restore, models, exchange, cascade):
        group.add_commands(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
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
