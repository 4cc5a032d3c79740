"""The report's pictures of the connectome."""

import math

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from osteoid import Skeleton

from smartem_lib.report.pictures import label_colours
from smartem_lib.segment.neurons import in_nanometres

SHOWN_CONNECTIONS = 40
_LABEL_LETTERS = 18
_INPUT_COLOURS = {"on a spine": "#d55e00", "on the shaft": "#0072b2", "place unknown": "0.1"}


def wiring(connections: pd.DataFrame, names: pd.Series) -> Figure:
    """The strongest connections, as a matrix and as a graph."""
    shown = connections.head(SHOWN_CONNECTIONS)
    labels = {n: names[n][:_LABEL_LETTERS] or str(n) for n in {*shown.pre, *shown.post}}
    figure = Figure((11, 5.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    matrix = shown.pivot(index="pre", columns="post", values="synapses")
    cells = left.imshow(matrix, "Blues", vmin=0, aspect="auto")
    text = {"fontsize": 7, "parse_math": False}
    left.set_xticks(range(matrix.shape[1]), [labels[n] for n in matrix], rotation=90, **text)
    left.set_yticks(range(len(matrix)), [labels[n] for n in matrix.index], **text)
    left.set(xlabel="postsynaptic neuron", ylabel="presynaptic neuron")
    figure.colorbar(cells, ax=left, label="synapses", ticks=MaxNLocator(integer=True))
    _draw_graph(right, shown, labels)
    return figure


def _draw_graph(axes: Axes, connections: pd.DataFrame, labels: dict[int, str]) -> None:
    graph = nx.from_pandas_edgelist(connections, "pre", "post", "synapses", nx.DiGraph)
    # Each connected part gets a cell of a grid. Laid out together, small ones collapse.
    parts = sorted(nx.weakly_connected_components(graph), key=len, reverse=True)
    columns, places = math.ceil(math.sqrt(len(parts))), dict[int, np.ndarray]()
    for number, part in enumerate(parts):
        cell = np.array([number % columns, -(number // columns)])
        places |= nx.kamada_kawai_layout(
            graph.subgraph(part).to_undirected(), center=cell, scale=0.3
        )
    widths = (
        2.5 * np.array([n for *_, n in graph.edges(data="synapses")]) / connections.synapses.max()
    )
    colours = label_colours(np.array(graph.nodes, np.uint64))
    nx.draw_networkx(
        graph,
        places,
        ax=axes,
        with_labels=False,
        node_color=colours,
        node_size=150,
        width=widths,
        edge_color="0.4",
    )
    for neuron, (x, y) in places.items():
        axes.text(x, y, labels[neuron], fontsize=6, ha="center", va="center", parse_math=False)
    axes.axis("off")


def best_connected_dendrite(neurons: pd.DataFrame) -> int | None:
    """None unless one has an input. Where no kind is known, any neuron may stand in."""
    if "inputs" not in neurons:
        return None
    receiving = neurons[neurons.inputs > 0]
    if "kind" in neurons and (is_dendrite := receiving.kind == "dendrite").any():
        receiving = receiving[is_dendrite]
    return int(receiving.neuron[receiving.inputs.idxmax()]) if len(receiving) else None


def inputs_on(
    skeleton: Skeleton, neuron: int, inputs: pd.DataFrame, voxel_nm: tuple[float, float]
) -> Figure:
    """From the side on which it is widest, and as thick as it is."""
    vertices_um, edges = skeleton.vertices / 1000, skeleton.edges.astype(int).reshape(-1, 2)
    centre = vertices_um.mean(axis=0)
    view = np.linalg.eigh((vertices_um - centre).T @ (vertices_um - centre))[1][:, :0:-1]
    flat = (vertices_um - centre) @ view
    figure = Figure((11, 4.5), layout="constrained")
    axes = figure.add_subplot(xlabel="µm", ylabel="µm", aspect="equal")
    diameters = 2 * skeleton.radii / 1000
    axes.add_collection(
        EllipseCollection(
            diameters,
            diameters,
            0,
            units="xy",
            offsets=flat,
            offset_transform=axes.transData,
            color="0.8",
        )
    )
    axes.add_collection(LineCollection(list(flat[edges]), color="0.35", linewidth=1))
    sites_um = pd.DataFrame(in_nanometres(inputs, voxel_nm, "post_")).to_numpy()[:, ::-1] / 1000
    places, on_spine = (sites_um - centre) @ view, inputs.reindex(columns=["on_spine"]).on_spine
    where = on_spine.map({True: "on a spine", False: "on the shaft"}).fillna("place unknown")
    for label, rows in where.groupby(where.to_numpy()).indices.items():
        axes.scatter(*places[rows].T, color=_INPUT_COLOURS[label], label=label, zorder=3)
    margin = diameters.max() / 2
    axes.update_datalim([flat.min(axis=0) - margin, flat.max(axis=0) + margin])
    axes.autoscale_view()
    axes.set_title(f"Neuron {neuron} and its {len(inputs)} input(s)")
    axes.legend()
    return figure
