"""Running a model file with ONNX Runtime, on images of any size."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import onnxruntime
from safetensors.numpy import load_file

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import file_stamp
from smartem_lib.core.geometry import Box
from smartem_lib.core.resample import scaled_shape
from smartem_lib.nets.foreign import ForeignNetwork
from smartem_lib.nets.model_file import GRAPH_KEY, INT8_GRAPH_KEY, is_checkpoint, read_card

_GPU = "CUDAExecutionProvider"
_ONLY_FATAL = 4
_BLOCK_PX = 2048
_HALO_PX = 128
_PIXEL_SIZE_TOLERANCE = 1.1


class Runtime(NamedTuple):
    """Where networks run."""

    threads: int = 1
    gpu: bool = False


_runtime = Runtime()


@contextmanager
def running_on(runtime: Runtime) -> Iterator[None]:
    """For every model that `load_model` gives meanwhile, in any thread of this process."""
    global _runtime
    before, _runtime = _runtime, runtime
    try:
        yield
    finally:
        _runtime = before


def open_session(graph: bytes, threads: int = 1, gpu: bool = False) -> Any:
    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    options.log_severity_level = _ONLY_FATAL  # Errors are raised, and need no printing as well.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    # A pattern doubles the memory that a model keeps between runs, and saves no time.
    options.enable_mem_pattern = False
    if not gpu:
        return onnxruntime.InferenceSession(graph, options, ["CPUExecutionProvider"])
    if _GPU in onnxruntime.get_available_providers():
        # Otherwise it does not find the CUDA libraries that pip has installed.
        onnxruntime.preload_dlls()
        session = onnxruntime.InferenceSession(graph, options, [_GPU])
        if _GPU in session.get_providers():
            return session
    raise SmartEMError(
        "compute.gpu is true, but ONNX Runtime finds no CUDA device here. Install "
        "'onnxruntime-gpu[cuda,cudnn]' in place of onnxruntime, or set compute.gpu: false."
    )


class Model:
    def __init__(
        self, path: Path, role: str, threads: int = 1, gpu: bool = False, outputs: int | None = None
    ) -> None:
        """With `outputs`, only so many of its first channels are needed."""
        self.card = read_card(path, role)
        if is_checkpoint(path):
            from smartem_lib.nets.reference import load_checkpoint
            from smartem_lib.nets.torch_io import as_arrays

            arrays = as_arrays(load_checkpoint(path, role), self.card)
        else:
            arrays = load_file(path)
        if self.card.interface:
            graph = arrays[GRAPH_KEY].tobytes()
        elif self.card.has_int8 and not gpu:
            graph = arrays[INT8_GRAPH_KEY].tobytes()
        else:
            from smartem_lib.nets.graphs import float_graph

            graph = float_graph(arrays).SerializeToString()
        self._outputs = self.card.architecture.get("outputs", 0)
        if outputs and outputs < self._outputs and not self.card.interface:
            from smartem_lib.nets.graphs import with_first_outputs

            graph, self._outputs = with_first_outputs(graph, outputs), outputs
        self._session = open_session(graph, threads, gpu)

    def working_factor(self, pixel_nm: float) -> float:
        """What brings an image's sides to the model's pixels. A small mismatch is left alone."""
        factor = pixel_nm / self.card.pixel_nm
        return 1 if abs(math.log(factor)) < math.log(_PIXEL_SIZE_TOLERANCE) else factor

    def working_shape(self, shape: tuple[int, ...], pixel_nm: float) -> tuple[int, int]:
        return scaled_shape(shape, self.working_factor(pixel_nm))

    def field_for(self, wanted: np.ndarray) -> Box:
        """The part of an image that the network must see, to answer where this mask is true."""
        if not (box := Box.around_mask(wanted)).area:
            return box
        step, (top, left, bottom, right) = self.card.side_multiple, box.grow(_HALO_PX)
        field = Box(top // step * step, left // step * step, bottom, right)
        return field.intersect(Box.of(wanted.shape))

    def __call__(self, planes: np.ndarray) -> np.ndarray:
        """(channel, y, x) in, and the network's raw (channel, y, x) out."""
        if self.card.interface:
            return np.asarray(self.for_sections(planes, [0])[0])
        frame = Box.of(planes.shape)
        if max(frame.shape) <= _BLOCK_PX + 2 * _HALO_PX:
            return self._run(planes)
        output = np.empty((self._outputs, *frame.shape), np.float32)
        for block in frame.blocks(_BLOCK_PX):
            read = block.grow(_HALO_PX).intersect(frame)
            output[:, *block.slices] = self._run(planes[:, *read.slices])[:, *block.within(read)]
        return output

    def for_sections(self, planes: np.ndarray, offsets: Sequence[int]) -> np.ndarray:
        """The output for each of these sections. Only an imported network knows any but 0."""
        if not (interface := self.card.interface):
            return self(planes)[None]
        network = ForeignNetwork(self._session, interface, self.card.role, self.card.sections)
        return network(planes, offsets)

    def _run(self, planes: np.ndarray) -> np.ndarray:
        _, rows, columns = planes.shape
        below, beside = -rows % self.card.side_multiple, -columns % self.card.side_multiple
        if below or beside:
            planes = np.pad(planes, ((0, 0), (0, below), (0, beside)), "symmetric")
        (output,) = self._session.run(
            None, {"planes": np.ascontiguousarray(planes[None], np.float32)}
        )
        return np.asarray(output[0, : self._outputs, :rows, :columns])


def sigmoid(logits: np.ndarray) -> np.ndarray:
    odds_against = np.negative(logits, dtype=np.float32)
    with np.errstate(over="ignore"):
        np.exp(odds_against, out=odds_against)
    odds_against += 1
    return np.asarray(np.reciprocal(odds_against, out=odds_against))


def load_model(path: Path, role: str, outputs: int | None = None) -> Model:
    """A model that is kept for the next task of the same process. By default it has one thread."""
    return _cached_model(path, role, _runtime, outputs, file_stamp(path))


def forget_models() -> None:
    """Each keeps the memory of its largest run."""
    _cached_model.cache_clear()


@lru_cache(maxsize=8)
def _cached_model(
    path: Path, role: str, runtime: Runtime, outputs: int | None, _stamp: object
) -> Model:
    return Model(path, role, *runtime, outputs)
