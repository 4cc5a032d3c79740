"""`smartem isotropic` on the fly medulla, average-pooled in z, against cubic interpolation.

The networks start from the starter models and learn from the pooled stack alone.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage

from benchmarks.common import options, read_stack, report
from smartem_lib.metrics.fidelity import compare_volumes, psnr_db

# Mirrored to this size, the volume has a cut between patches at 256 along each axis.
SEAM_TEST_SIDE = 320


def pooled(true, factor):
    sections = true.reshape(-1, factor, *true.shape[1:]).mean(axis=1)
    return np.rint(sections).astype(np.uint8)


def restored(scratch, stack, factor, *arguments):
    tifffile.imwrite(scratch / "in.tif", stack, photometric="minisblack")
    for earlier in scratch.glob("out.*"):
        earlier.unlink()
    arguments = [scratch / "in.tif", "--factor", factor, "--out", scratch / "out.tif", *arguments]
    command = [sys.executable, "-m", "smartem_lib", "isotropic", *map(str, arguments)]
    started = time.perf_counter()
    subprocess.run(command, check=True, stdout=sys.stderr)
    return tifffile.imread(scratch / "out.tif"), time.perf_counter() - started


def upsampling(scratch, whole, factor, arguments):
    true = whole[: len(whole) // factor * factor]
    stack = pooled(true, factor)
    cubic = ndimage.zoom(stack.astype(np.float32), (factor, 1, 1), mode="reflect", grid_mode=True)
    models = scratch / str(factor)
    result, seconds = restored(scratch, stack, factor, *arguments, "--save-models", models)
    ours, theirs = compare_volumes(result, true), compare_volumes(cubic.clip(0, 255), true)
    starter = restored(scratch, stack, factor, "--minutes", 0)[0]
    return {
        "gain_db": ours["psnr_db"] - theirs["psnr_db"],
        "starter_gain_db": psnr_db(starter, true, 255) - theirs["psnr_db"],
        "seconds": seconds,
        "ours": ours,
        "cubic": theirs,
    }


def seam_ratio(scratch, whole, factor):
    """The steps between neighbouring voxels where patches meet, over the same steps when that
    place is the middle of a patch. 1 means that patches leave no trace.
    """
    stack = pooled(np.pad(whole, (0, SEAM_TEST_SIDE - len(whole)), "symmetric"), factor)
    arguments = ["--minutes", 0, "--model", scratch / str(factor) / "isotropic.safetensors"]
    cut = restored(scratch, stack, factor, *arguments)[0][128:, 128:, 128:].astype(np.float32)
    uncut = restored(scratch, stack[128 // factor :, 128:, 128:], factor, *arguments)[0]
    ratios = []
    for axis in range(3):
        steps = [
            np.abs(np.diff(np.moveaxis(v, axis, 0)[108:149].astype(np.float32), axis=0))
            for v in (cut, uncut)
        ]
        ratios += list(steps[0].mean((1, 2)) / steps[1].mean((1, 2)))
    return float(max(ratios, key=lambda ratio: abs(ratio - 1)))


def default_seconds(scratch, whole):
    """The command without options, for an output of 256 voxels a side."""
    return restored(scratch, pooled(np.pad(whole, (0, 256 - len(whole)), "symmetric"), 4), 4)[1]


def inpainting(scratch, whole, arguments):
    stack = pooled(whole[: len(whole) // 4 * 4], 4)
    lost, damaged = np.arange(5, len(stack) - 4, 10), stack.copy()
    damaged[lost] = 0
    result = restored(scratch, damaged, 1, "--lost", *lost, *arguments)[0]
    mean = (stack[lost - 1].astype(np.float32) + stack[lost + 1]) / 2
    ours, theirs = (psnr_db(guess, stack[lost], 255) for guess in (result[lost], mean))
    return {"gain_db": ours - theirs, "psnr_db": ours, "neighbours_psnr_db": theirs}


if __name__ == "__main__":
    chosen = options(
        __doc__,
        factors=[4, 8],
        network="unet",
        minutes=2.0,
        cores=2,
        parts=["upsampling", "seams", "inpainting", "time"],
    )
    whole, figures = read_stack(chosen.data / "fly-medulla-isotropic" / "volume.tif"), {}
    arguments = ["--network", chosen.network, "--minutes", chosen.minutes, "--cores", chosen.cores]
    with tempfile.TemporaryDirectory() as folder:
        for factor in chosen.factors if "upsampling" in chosen.parts else ():
            outcome = figures[f"{factor}x"] = upsampling(Path(folder), whole, factor, arguments)
            figures[f"gain_{factor}x_db"] = outcome.pop("gain_db")
            if "seams" in chosen.parts and factor == chosen.factors[0]:
                outcome["worst_seam_ratio"] = seam_ratio(Path(folder), whole, factor)
        if "inpainting" in chosen.parts:
            figures["inpainting"] = inpainting(Path(folder), whole, arguments)
            figures["inpainting_gain_db"] = figures["inpainting"].pop("gain_db")
        if "time" in chosen.parts:
            figures["seconds_for_256_cubed"] = default_seconds(Path(folder), whole)
    report(figures)
