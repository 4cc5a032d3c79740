"""Running a model file with ONNX Runtime, on images of any size."""

import math
from functools import lru_cache
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
from safetensors.numpy import load_file

from smartem_lib.core.geometry import Box
from smartem_lib.core.resample import scaled_shape
from smartem_lib.nets.model_file import GRAPH_KEY, is_checkpoint, read_card

_BLOCK_PX = 2048
_HALO_PX = 128
_PIXEL_SIZE_TOLERANCE = 1.1


class Model:
    def __init__(self, path: Path, role: str, threads: int = 1) -> None:
        self.card = read_card(path, role)
        if is_checkpoint(path):
            from smartem_lib.nets.reference import load_checkpoint
            from smartem_lib.nets.torch_io import as_arrays

            arrays = as_arrays(load_checkpoint(path, role), self.card)
        else:
            arrays = load_file(path)
        model = onnx.load_from_string(arrays.pop(GRAPH_KEY).tobytes())
        for weight in list(model.graph.input)[1:]:
            values = arrays[weight.name].astype(np.float32)
            model.graph.initializer.append(onnx.numpy_helper.from_array(values, weight.name))
        del model.graph.input[1:]
        onnxruntime.disable_telemetry_events()
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = threads
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        available = onnxruntime.get_available_providers()
        providers = [p for p in ("CUDAExecutionProvider", "CPUExecutionProvider") if p in available]
        self._session = onnxruntime.InferenceSession(model.SerializeToString(), options, providers)

    def working_shape(self, shape: tuple[int, ...], pixel_nm: float) -> tuple[int, int]:
        """The shape of an image at the model's pixel size. A small mismatch is left alone."""
        factor = pixel_nm / self.card.pixel_nm
        close = abs(math.log(factor)) < math.log(_PIXEL_SIZE_TOLERANCE)
        return scaled_shape(shape, 1 if close else factor)

    def __call__(self, planes: np.ndarray) -> np.ndarray:
        """(channel, y, x) in, and the network's raw (channel, y, x) out."""
        frame = Box.of(planes.shape)
        if max(frame.shape) <= _BLOCK_PX + 2 * _HALO_PX:
            return self._run(planes)
        output = np.empty((self.card.architecture["outputs"], *frame.shape), np.float32)
        for block in frame.blocks(_BLOCK_PX):
            read = block.grow(_HALO_PX).intersect(frame)
            output[:, *block.slices] = self._run(planes[:, *read.slices])[:, *block.within(read)]
        return output

    def _run(self, planes: np.ndarray) -> np.ndarray:
        _, rows, columns = planes.shape
        below, beside = -rows % self.card.side_multiple, -columns % self.card.side_multiple
        if below or beside:
            planes = np.pad(planes, ((0, 0), (0, below), (0, beside)), "symmetric")
        (output,) = self._session.run(
            None, {"planes": np.ascontiguousarray(planes[None], np.float32)}
        )
        return np.asarray(output[0, :, :rows, :columns])


def sigmoid(logits: np.ndarray) -> np.ndarray:
    probability: np.ndarray = np.tanh(logits * np.float32(0.5))
    probability *= 0.5
    probability += 0.5
    return probability


def load_model(path: Path, role: str) -> Model:
    """A one-thread model, kept for the next task of the same process."""
    return _cached_model(path, role, path.stat().st_mtime_ns if path.exists() else 0)


@lru_cache(maxsize=8)
def _cached_model(path: Path, role: str, _modified_ns: int) -> Model:
    return Model(path, role)
