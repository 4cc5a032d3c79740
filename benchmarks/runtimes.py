"""Each starter network of the analysis on one thread, in ONNX Runtime and in OpenVINO.

It needs `pip install --no-deps openvino`, which leaves out that package's telemetry.
Times are in ns for each pixel that the network is given, and the best of several runs.
"""

import time

import numpy as np
import onnxruntime
from safetensors.numpy import load_file

from benchmarks.common import options, report
from smartem_lib.nets.graphs import float_graph
from smartem_lib.nets.model_file import INT8_GRAPH_KEY, read_card, starter_path

NETWORKS = ["borders", "homogenizer", "affinities", "synapses", "partners"]


def in_onnx_runtime(graph):
    settings = onnxruntime.SessionOptions()
    settings.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(graph, settings, ["CPUExecutionProvider"])
    return lambda planes: session.run(None, {"planes": planes})[0]


def in_openvino(graph):
    """It takes bfloat16 for a float graph, where the CPU offers that."""
    import openvino  # Only this benchmark needs it, so the project does not install it.

    core = openvino.Core()
    compiled = core.compile_model(core.read_model(graph), "CPU", {"INFERENCE_NUM_THREADS": 1})
    return lambda planes: compiled(planes)[0]


RUNTIMES = {"onnx_runtime": in_onnx_runtime, "openvino": in_openvino}


def measure(name, side, repeats, runtimes):
    arrays = load_file(starter_path(name))
    graphs = {"float": float_graph(arrays).SerializeToString()}
    if INT8_GRAPH_KEY in arrays:
        graphs["int8"] = arrays[INT8_GRAPH_KEY].tobytes()
    shape = 1, read_card(starter_path(name)).architecture["inputs"], side, side
    planes, figures = np.random.default_rng(0).random(shape, np.float32), {}
    for precision, graph in graphs.items():
        for runtime in runtimes:
            network, seconds = RUNTIMES[runtime](graph), []
            for _ in range(repeats):
                started = time.perf_counter()
                network(planes)
                seconds.append(time.perf_counter() - started)
            figures[f"{runtime}_{precision}"] = round(min(seconds) / side**2 * 1e9)
    return figures


if __name__ == "__main__":
    chosen = options(__doc__, side=1024, repeats=5, runtimes=list(RUNTIMES))
    report({name: measure(name, chosen.side, chosen.repeats, chosen.runtimes) for name in NETWORKS})
