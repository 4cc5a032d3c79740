"""Time and memory of `smartem import`, for a stack and for one of ten times its depth."""

import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import tifffile

from benchmarks.common import options, report
from smartem_lib.core.geometry import Box
from smartem_lib.simulate.phantom import Phantom


def timed_import(source):
    command = [sys.executable, "-m", "smartem_lib", "import", source, source.with_suffix("")]
    started = time.perf_counter()
    subprocess.run([*command, "--pixel-nm", "4", "--cores", "1"], check=True, stdout=sys.stderr)
    peak_bytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024
    return {"seconds": round(time.perf_counter() - started, 1), "peak_bytes": peak_bytes}


if __name__ == "__main__":
    chosen = options(__doc__, sections=20, side_px=2048)
    quarter = Phantom(0, 30).tissue(0, Box.of((chosen.side_px // 4,) * 2)).image
    image = np.tile(quarter.astype(np.uint8), (4, 4))
    figures = {}
    for name, depth in (("usual", chosen.sections), ("tenfold", 10 * chosen.sections)):
        with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor(1) as fresh:
            path, shape = Path(scratch, "stack.tif"), (depth, *image.shape)
            tifffile.imwrite(path, iter([image] * depth), shape=shape, dtype=image.dtype)
            figures[name] = fresh.submit(timed_import, path).result()
    ratios = {
        f"{label}_ratio": figures["tenfold"][key] / figures["usual"][key]
        for label, key in (("time", "seconds"), ("memory", "peak_bytes"))
    }
    report(ratios | figures)
