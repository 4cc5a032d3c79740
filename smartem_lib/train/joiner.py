"""Training the joiner on the states that it reaches itself, as in GALA (Nunez-Iglesias 2013)."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import lightgbm
import numpy as np
import pandas as pd
from onnx import TensorProto, helper
from safetensors.numpy import save
from scipy import sparse

from smartem_lib.core.files import write_bytes
from smartem_lib.core.progress import progress
from smartem_lib.nets.model_file import GRAPH_KEY, ModelCard
from smartem_lib.segment.agglomerate import SURE_SCORE, Graph
from smartem_lib.segment.candidates import Candidates
from smartem_lib.segment.joiner import judge_pairs, model_judge
from smartem_lib.segment.objects import Objects, Supervoxels

_BOOSTING = {
    "objective": "binary",
    "learning_rate": 0.08,
    "num_leaves": 48,
    "min_data_in_leaf": 40,
    "feature_fraction": 0.3,
    "bagging_fraction": 0.7,
    "bagging_freq": 1,
    "extra_trees": True,
    "max_bin": 63,
    "lambda_l2": 10,
    "deterministic": True,
    "force_col_wise": True,
    "verbose": -1,
}
_LEAST_LABELLED_SHARE = 0.4
_LEAST_PURITY = 0.55
_USUAL_VOLUME_NM3 = 1e6
_WEIGHT_POWER = 0.3
# Most pairs are scraps on two sides of a clear membrane, and a few of those stand for the rest.
_EASY_SCORE, _EASY_SHARE = 0.06, 0.05


@dataclass(frozen=True)
class LabelledGraph:
    nodes: pd.DataFrame
    edges: pd.DataFrame
    truth: pd.DataFrame
    """The `pixels` that each supervoxel's `id` shares with each true `label`."""
    voxel_nm: tuple[float, float]

    def answers(self, objects: Objects, pairs: np.ndarray) -> np.ndarray:
        """For pairs of objects: 1 if they are one neuron, 0 if not, and NaN if that is unclear."""
        rows = objects.of[np.searchsorted(self.nodes.id, self.truth.id)]
        labels = np.unique(self.truth.label, return_inverse=True)[1]
        shape = len(objects.shapes.volume_nm3), labels.max() + 1
        shared = sparse.csr_array((self.truth.pixels.to_numpy(float), (rows, labels)), shape)
        labelled, most = shared.sum(axis=1), shared.max(axis=1).toarray()
        is_clear = (most > _LEAST_PURITY * labelled) & (
            labelled > _LEAST_LABELLED_SHARE * np.bincount(objects.of, self.nodes.pixels)
        )
        is_one = np.equal(*shared.argmax(axis=1)[pairs.T])
        return np.where(is_clear[pairs].all(axis=1), is_one, np.nan)


def train_joiner(
    graphs: Sequence[LabelledGraph],
    teacher: Path | None,
    trees: int,
    out: Path,
    trained_on: str,
    threads: int = 1,
) -> None:
    """From the states that an earlier joiner reaches, or else those of a perfect joining."""
    cases = (_cases(graph, teacher) for graph in progress(graphs, "states", len(graphs)))
    table = pd.concat(cases, ignore_index=True)
    answers, weights = table.pop("answer"), table.pop("stands_for")
    examples = lightgbm.Dataset(table, answers, weight=weights / weights.mean())
    booster = lightgbm.train(_BOOSTING | {"num_threads": threads}, examples, trees)
    save_trees(out, booster, "joiner", trained_on)


def _cases(graph: LabelledGraph, teacher: Path | None) -> pd.DataFrame:
    """The pairs that come up while the graph is joined, with their features and right answers."""
    tables = []

    def judge(objects: Objects, candidates: Candidates) -> np.ndarray:
        table = pd.DataFrame(candidates.features, dtype=np.float32)
        answers = graph.answers(objects, objects.of[candidates.ends])
        # A pair counts again only once one of its objects has grown much, or its rival has changed.
        sizes = table[["smaller_whole_volume", "larger_whole_volume", "rival_mean"]] * [3, 1.5, 2]
        state = pd.MultiIndex.from_arrays([*candidates.ends.T, *sizes.round().to_numpy().T])
        tables.append(table.assign(answer=answers).set_axis(state))
        if teacher:
            return model_judge(teacher)(objects, candidates)
        return np.where(answers == 1, 0.6 + 0.4 * np.exp(table["mean"]), 0)

    supervoxels = Supervoxels.of(graph.nodes, graph.edges, graph.voxel_nm)
    judge_pairs(supervoxels, Graph.of(graph.nodes, graph.edges).cluster(SURE_SCORE), judge)
    table = pd.concat(tables).dropna(subset="answer")
    table = table[~table.index.duplicated()].reset_index(drop=True)
    size = np.exp(table.smaller_whole_volume) / _USUAL_VOLUME_NM3
    is_easy = (table.answer == 0) & (np.exp(table["mean"]) < _EASY_SCORE) & (size < 3)
    kept_share = np.where(is_easy, _EASY_SHARE, 1)
    table["stands_for"] = size.clip(0.03, 3000) ** _WEIGHT_POWER / kept_share
    return table[np.random.default_rng(0).random(len(table)) < kept_share]


def save_trees(path: Path, booster: lightgbm.Booster, role: str, trained_on: str) -> None:
    nodes = booster.trees_to_dataframe()
    nodes["number"] = nodes.groupby("tree_index").cumcount()
    number, leaves = nodes.set_index("node_index").number, nodes[nodes.left_child.isna()]
    names = booster.feature_name()
    ensemble = helper.make_node(
        "TreeEnsembleRegressor",
        ["features"],
        ["logits"],
        domain="ai.onnx.ml",
        n_targets=1,
        nodes_treeids=nodes.tree_index.tolist(),
        nodes_nodeids=nodes.number.tolist(),
        nodes_modes=np.where(nodes.left_child.isna(), "LEAF", "BRANCH_LEQ").tolist(),
        nodes_featureids=pd.Index(names).get_indexer(nodes.split_feature).clip(min=0).tolist(),
        nodes_values=nodes.threshold.astype(float).fillna(0).tolist(),
        nodes_truenodeids=number.reindex(nodes.left_child, fill_value=0).tolist(),
        nodes_falsenodeids=number.reindex(nodes.right_child, fill_value=0).tolist(),
        target_treeids=leaves.tree_index.tolist(),
        target_nodeids=leaves.number.tolist(),
        target_ids=[0] * len(leaves),
        target_weights=leaves.value.astype(float).tolist(),
    )
    given, answered = [
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, [None, width])]
        for name, width in (("features", len(names)), ("logits", 1))
    ]
    graph = helper.make_model_gen_version(
        helper.make_graph([ensemble], role, given, answered),
        opset_imports=[helper.make_opsetid("ai.onnx.ml", 3), helper.make_opsetid("", 17)],
    )
    card = ModelCard(
        role=role,
        family="trees",
        architecture={"features": names},
        side_multiple=1,
        pixel_nm=1,
        trained_on=trained_on,
        steps=booster.num_trees(),
    )
    arrays = {GRAPH_KEY: np.frombuffer(graph.SerializeToString(), np.uint8)}
    write_bytes(path, save(arrays, {"card": card.model_dump_json()}))
