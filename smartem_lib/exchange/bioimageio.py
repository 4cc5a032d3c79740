"""Reading a bioimage.io package. Only its description, weights and test tensors are used."""

import io
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.progress import log
from smartem_lib.exchange.source import Source, first_line, from_torchscript, read_onnx
from smartem_lib.nets.foreign import run_once
from smartem_lib.nets.model import open_session
from smartem_lib.nets.model_file import Step
from smartem_lib.nets.processing import STEPS, in_our_order, processed
from smartem_lib.readers.containers.stack import length_nm

_TOLERANCE = 0.01
_MOST_DIFFERING_SHARE = 1e-3


def read_package(path: Path) -> Source:
    description, halos, value_range = _described(path)
    if len(description.inputs) != 1:
        raise SmartEMError(
            f"{path}: takes {len(description.inputs)} inputs. Give one that takes just the image."
        )
    given, wanted = description.inputs[0], description.outputs[0]
    inputs, outputs = _axes(path, given), _axes(path, wanted)
    sizes = {letter: _size(axis, given) for letter, axis in inputs.items()}
    stated: dict[str, Any] = {
        "input_axes": "".join(inputs),
        "output_axes": "".join(outputs),
        "input_channels": sizes.get("c", (1, 0))[0],
        "sizes": (sizes["y"], sizes["x"]),
        "preprocessing": _steps(path, given.preprocessing, inputs, given.id),
        "postprocessing": _steps(path, wanted.postprocessing, outputs, wanted.id),
    }
    halos = halos or {letter: getattr(axis, "halo", 0) for letter, axis in outputs.items()}
    if halo_px := max(halos["y"], halos["x"]):
        stated["halo_px"] = halo_px
    test = [_tensor(path, each.test_tensor) for each in (given, wanted) if each.test_tensor]
    shape = test[0].shape if test else [least + 4 * step for least, step in sizes.values()]
    graph = _graph(path, description.weights, shape)
    if len(test) == 2:
        _check_test_tensors(path, graph, stated, *test)
    stated["black_and_white"] = _range(given, value_range, test[0] if test else None)
    stated["postprocessing"] = _as_probabilities(stated["postprocessing"])
    depth = shape[list(inputs).index("z")] if "z" in inputs else 1
    pixel_nm = length_nm(inputs["x"].scale, inputs["x"].unit)
    return Source(graph, stated, depth, pixel_nm, halos.get("z", 0))


def _described(path: Path) -> tuple[Any, dict[str, int], Any]:
    """In the newest format, with what its conversion from 0.4 cannot hold: halos and a range."""
    try:
        import loguru
        from bioimageio.spec import (
            ValidationContext,
            build_description,
            dump_description,
            load_description,
        )
        from bioimageio.spec.model import v0_4
        from bioimageio.spec.model.v0_5 import ModelDescr
    except ImportError as error:
        raise SmartEMError(
            f"{path}: needs a further package. Run `pip install bioimageio.spec`."
        ) from error
    loguru.logger.disable("bioimageio")
    try:
        # Its own checks of the files would fetch every address that the package names.
        description = load_description(path.absolute(), perform_io_checks=False)
        halos, value_range = {}, None
        if isinstance(description, v0_4.ModelDescr):
            content: Any = dump_description(description)
            wanted = description.outputs[0]
            halos = dict(zip(wanted.axes, wanted.halo or (), strict=False))
            value_range = description.inputs[0].data_range
            for output in content["outputs"]:
                output.pop("halo", None)
            context = ValidationContext(root=description.root, perform_io_checks=False)
            description = build_description(content, context=context, format_version="latest")
    except Exception as error:  # It raises many kinds for foreign files.
        raise SmartEMError(
            f"{path}: is no bioimage.io package ({first_line(error)}). Download it again."
        ) from error
    if not isinstance(description, ModelDescr):
        problems = [
            f"{'.'.join(map(str, e.loc))}: {e.msg}" for e in description.validation_summary.errors
        ]
        reason = problems[0] if problems else f"it is a {description.type}"
        raise SmartEMError(
            f"{path}: is no valid bioimage.io model ({reason}). Mend its description."
        )
    return description, halos, value_range


def _axes(path: Path, tensor: Any) -> dict[str, Any]:
    """By their letters."""
    letters = {"batch": "b", "channel": "c"}
    axes = {letters.get(axis.type, str(axis.id)): axis for axis in tensor.axes}
    if not {"y", "x"} <= set(axes) <= set("bczyx"):
        raise SmartEMError(
            f"{path}: the tensor '{tensor.id}' has the axes {', '.join(axes)}. Only images with y "
            "and x, and perhaps batch, channel and z, can be used."
        )
    return axes


def _size(axis: Any, tensor: Any) -> tuple[int, int]:
    size = axis.size
    if hasattr(size, "axis_id"):
        least, step = _size(next(each for each in tensor.axes if each.id == size.axis_id), tensor)
        return least + size.offset, step
    return (size.min, size.step) if hasattr(size, "step") else (size or 1, 0)


def _steps(path: Path, listed: Any, axes: dict[str, Any], own_id: str) -> list[Step]:
    letter_of, steps = {str(axis.id): letter for letter, axis in axes.items()}, []
    for step in listed:
        kwargs = step.model_dump(mode="json", exclude_none=True).get("kwargs", {})
        if step.id not in STEPS or kwargs.pop("reference_tensor", own_id) != own_id:
            raise SmartEMError(
                f"{path}: uses the step '{step.id}', which cannot be run here. Make it part of the "
                "network."
            )
        if "axis" in kwargs:
            kwargs["axis"] = letter_of[kwargs["axis"]]
        if "axes" in kwargs:
            kwargs["axes"] = [letter_of[axis] for axis in kwargs["axes"]]
        steps.append(Step(id=step.id, arguments=kwargs))
    return steps


def _as_probabilities(steps: list[Step]) -> list[Step]:
    """A threshold would throw away the doubt that rescans are chosen by."""
    return [step for step in steps if step.id not in ("binarize", "ensure_dtype")]


def _content(path: Path, file: Any) -> bytes:
    if str(file.source).startswith(("http:", "https:")):
        raise SmartEMError(
            f"{path}: only names {file.source}. Download the whole package, as a zip file."
        )
    try:
        return bytes(file.get_reader().read())
    except Exception as error:
        raise SmartEMError(
            f"{path}: {file.source} is missing or damaged ({first_line(error)}). Download it again."
        ) from error


def _tensor(path: Path, file: Any) -> np.ndarray:
    try:
        return np.asarray(np.load(io.BytesIO(_content(path, file)), allow_pickle=False))
    except (ValueError, EOFError) as error:
        raise SmartEMError(
            f"{path}: {file.source} is no plain array. Save it with numpy.save."
        ) from error


def _graph(path: Path, weights: Any, shape: Any) -> bytes:
    if weights.onnx:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "weights.onnx").write_bytes(_content(path, weights.onnx))
            if beside := weights.onnx.external_data:
                name = str(beside.source).replace("\\", "/").rpartition("/")[2]
                Path(folder, name).write_bytes(_content(path, beside))
            return read_onnx(Path(folder, "weights.onnx"))
    if weights.torchscript:
        return from_torchscript(_content(path, weights.torchscript), path, [shape])
    raise SmartEMError(
        f"{path}: has neither ONNX nor TorchScript weights, and its Python code is never run. Add "
        "them with `bioimageio add-weights`."
    )


def _check_test_tensors(
    path: Path, graph: bytes, stated: dict[str, Any], given: np.ndarray, expected: np.ndarray
) -> None:
    axes = stated["input_axes"], stated["output_axes"]
    try:
        inputs = processed(in_our_order(given, axes[0]), stated["preprocessing"])
        ours = processed(run_once(open_session(graph), inputs, *axes), stated["postprocessing"])
        theirs = in_our_order(expected, axes[1]).astype(np.float32).reshape(ours.shape)
    except Exception as error:  # ONNX Runtime's errors share no base class.
        raise SmartEMError(
            f"{path}: fails on its own test input ({first_line(error)}). Package it again."
        ) from error
    differing = ~np.isclose(ours, theirs, _TOLERANCE, _TOLERANCE)
    if differing.mean() > _MOST_DIFFERING_SHARE:
        raise SmartEMError(
            f"{path}: does not give its own test output: {differing.mean():.1%} of the values "
            "differ. Check it with `bioimageio test`."
        )
    log.info("It gives its own test output, to %.1g.", np.abs(ours - theirs).max())


def _range(tensor: Any, stated: Any, test: np.ndarray | None) -> tuple[float, float]:
    """Of the images that it expects."""
    low, high = stated or getattr(tensor.data, "range", (None, None))
    if low is not None and high is not None and np.isfinite([low, high]).all():
        return low, high
    if test is None:
        return 0, 65_535 if tensor.dtype == "uint16" else 255
    if test.min() < 0:
        return float(test.min()), float(test.max())
    return 0, next((top for top in (1, 255, 4095) if test.max() <= top), 65_535)
