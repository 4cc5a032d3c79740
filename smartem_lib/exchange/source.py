"""A network as it comes: ONNX, or TorchScript that is converted to it."""

import io
import os
import sys
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import onnx

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.progress import log

MAX_BYTES = 2**31 - 1
"""ONNX holds no more in one piece."""


@dataclass
class Source:
    graph: bytes
    stated: dict[str, Any] = field(default_factory=dict)
    """The fields of `Interface` that a package gives."""
    depth: int | None = None
    """The number of sections that it takes."""
    pixel_nm: float | None = None
    halo_sections: int = 0


def first_line(error: Exception) -> str:
    return str(error).strip().rpartition("\n")[2][:200]


def archive_names(path: Path) -> set[str]:
    if not zipfile.is_zipfile(path):
        return set()
    with zipfile.ZipFile(path) as archive:
        return {name.rpartition("/")[2] for name in archive.namelist()}


def is_torchscript(path: Path) -> bool:
    return "constants.pkl" in archive_names(path)


def read_onnx(path: Path) -> bytes:
    """With the weights that lie in files beside it."""
    try:
        model = onnx.load(path, format="protobuf")
        onnx.checker.check_model(model)
        return bytes(model.SerializeToString())
    except Exception as error:  # The parser raises many kinds for foreign files.
        raise SmartEMError(
            f"{path}: is not ONNX, TorchScript or a bioimage.io package ({first_line(error)}). "
            "Export your network with torch.onnx.export, or with torch.jit.save."
        ) from error


def from_torchscript(content: bytes, name: Path, shapes: Sequence[Sequence[int]]) -> bytes:
    """As ONNX, for the first of these input shapes that it takes."""
    import torch

    log.warning(
        "%s: is TorchScript, which is a program. It is run now, once, to convert it to ONNX. "
        "The model file will hold only data.",
        name,
    )
    problems, trouble = [], None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Both TorchScript and its exporter are deprecated.
        for shape in shapes:
            try:
                network = torch.jit.load(io.BytesIO(content), "cpu").eval()
                example = torch.rand(*shape, generator=torch.Generator().manual_seed(0))
                with torch.no_grad():
                    network(example)
            except Exception as error:  # It is someone else's program.
                problems.append(f"{tuple(np.array(shape).tolist())}: {first_line(error)}")
                continue
            # A network that crops by its input's size before a norm exports only at a fixed one.
            for free in ({n: f"side{n}" for n, side in enumerate(shape) if n > 1 or side > 4}, {}):
                try:
                    with _quietly():
                        torch.onnx.export(
                            torch.jit.load(io.BytesIO(content), "cpu").eval(),
                            (example,),
                            graph := io.BytesIO(),  # type: ignore[arg-type]
                            input_names=["image"],
                            dynamic_axes={"image": free},
                            opset_version=17,
                            dynamo=False,
                        )
                    return graph.getvalue()
                except Exception as error:
                    trouble = str(error).strip().partition("\n")[0][:200]
            raise SmartEMError(
                f"{name}: runs, but holds a step that ONNX lacks ({trouble}). Run it yourself, and "
                "import its maps with `smartem import --aligned --borders`."
            )
    raise SmartEMError(
        f"{name}: does not run on an input of the shape {'; '.join(problems)}. Export it to ONNX "
        "yourself, with an input that it takes."
    )


@contextmanager
def _quietly() -> Iterator[None]:
    """PyTorch's exporter prints the whole graph when it fails, from C++."""
    sys.stdout.flush()
    kept = os.dup(1)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 1)
            yield
    finally:
        sys.stdout.flush()
        os.dup2(kept, 1)
        os.close(kept)
