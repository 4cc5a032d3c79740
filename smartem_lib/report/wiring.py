"""The report's pictures of the connectome."""

import math

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from smartem_lib.report.pictures import label_colours

SHOWN_CONNECTIONS = 40
_LABEL_LETTERS = 18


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
