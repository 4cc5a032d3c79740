import networkx as nx
import pandas as pd

edges = pd.read_parquet(snakemake.input.edges)
across = edges[(edges.step == 1) & (edges.score > snakemake.params.least_score)]
best_first = across.sort_values("pixels", ascending=False)
mutual = best_first[~best_first.a.duplicated() & ~best_first.b.duplicated()]

graph = nx.from_pandas_edgelist(mutual, "a", "b")
graph.add_nodes_from(pd.read_parquet(snakemake.input.supervoxels).id)
rows = [
    (supervoxel, neuron)
    for neuron, members in enumerate(nx.connected_components(graph), start=1)
    for supervoxel in members
]
pd.DataFrame(rows, columns=["id", "neuron"]).to_parquet(snakemake.output.assignment)
