import json
import re
import shutil
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs

import cv2
import imagecodecs
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import yaml
from cloudvolume import CloudVolume
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from benchmarks.common import edit_config, table_of
from smartem_lib import SmartEMError
from smartem_lib.connectome.proofread import Proofreader
from smartem_lib.project.folder import Project
from smartem_lib.readers.edits import Edit, read_edits
from smartem_lib.readers.skeletons import read_tracings
from smartem_lib.store.volume import Volume
from tests.conftest import run_workflow
from tests.segment.test_neurons import graph_of, groups, two_fibres

HEADER = "action,x1,y1,z1,x2,y2,z2\n"
NAME = "=PEN <a&b>"
DETAIL = [
    [[7, 9, 1, 10.0, 20.0, 30.0, -1, 5], [9, None, 1, 15.5, 25.0, 60.0, 4, 5]],
    [],
    {},
    [],
    [],
]


def read_skeletons(source):
    return pd.concat([tracing.nodes for tracing in read_tracings(source)], ignore_index=True)


def inner_voxel(project, neuron, z):
    inside = (Volume(project.volume_path("neurons")).read(z) == neuron).view(np.uint8)
    depth = cv2.distanceTransform(np.pad(inside, 1), cv2.DIST_L2, 3)[1:-1, 1:-1]
    y, x = np.unravel_index(depth.argmax(), depth.shape)
    return int(x), int(y), z


@pytest.fixture(scope="module")
def proofread(finished, tmp_path_factory):
    """Neurons 2 and 3 are merged, 4 is split, and one skeleton runs through 5 and 6."""
    folder = shutil.copytree(finished.root, tmp_path_factory.mktemp("proofread") / "copy")
    rows = [("merge", (2, 0), (3, 0)), ("split", (4, 0), (4, 3))]
    lines = [
        ",".join(map(str, [action, *inner_voxel(finished, *a), *inner_voxel(finished, *b)]))
        for action, a, b in rows
    ]
    (folder / "edits.csv").write_text(HEADER + "\n".join(lines))
    places = [np.multiply(inner_voxel(finished, 5 + z // 2, z), [6, 6, 30]) for z in range(4)]
    nodes = [[n + 1, n or None, 1, *place.tolist(), 0, 5] for n, place in enumerate(places)]
    traced = {"skeletons": {"41": [nodes, [], {}, [], []]}, "names": {"41": NAME}}
    (folder / "traced.json").write_text(json.dumps(traced))
    edit_config(
        folder,
        proofreading={"edits": "edits.csv", "skeletons": "traced.json"},
        export={"cave_chunk": [200, 3]},
    )
    run_workflow(folder, "analysis", "cave", "catmaid", "sweep", "--cores", "2")
    return Project.open(folder)


def test_edits_and_skeletons_reach_volume_meshes_and_connectome(finished, proofread):
    neurons = Volume(proofread.volume_path("neurons"))

    def now(neuron, z):
        x, y, _ = inner_voxel(finished, neuron, z)
        return int(neurons.read(z)[y, x])

    assert now(2, 1) == now(3, 2)
    assert now(4, 0) != now(4, 3)
    assert now(5, 3) == now(6, 0)
    layer = CloudVolume(f"file://{proofread.results}/precomputed/neurons", progress=False)
    assert layer.mesh.get(now(4, 0))[now(4, 0)].vertices[:, 2].max() < 100
    graph = nx.read_graphml(proofread.results / "tables" / "connectome.graphml")
    assert graph.nodes[str(now(5, 0))]["name"] == NAME
    synapses = table_of(proofread, "synapses")
    assert set(graph.edges) == set(
        zip(*(synapses[s].astype(str) for s in ("pre", "post")), strict=True)
    )
    for row in synapses.filter(like="post").round().astype(int).itertuples():
        assert row.post in neurons.read(row.post_z)[row.post_y, row.post_x - 3 : row.post_x + 4]
    assert f"'{NAME}" in (proofread.results / "tables" / "neurons.csv").read_text()
    assert "<a&b>" not in (proofread.results / "report.html").read_text()


def test_the_sweep_scores_labels_and_skeletons(proofread):
    sweep = pd.read_csv(proofread.results / "qc" / "sweep.csv").set_index(["against", "threshold"])
    labels = sweep.loc["labels"]
    assert labels.vi_merge_bits[0.1] > labels.vi_merge_bits[0.9]
    assert labels.neurons.is_monotonic_increasing and labels.neurons.nunique() > 2
    assert labels.cost[labels.best].item() == labels.cost.min()
    # The skeleton has two nodes in each of two neurons.
    assert sweep.vi_split_bits["skeletons", 0.5] == 1
    assert sweep.expected_run_length_um["skeletons", 0.5] > 0


def message_types():
    """PyChunkedGraph's messages, for Google's reader."""
    field = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="cave.proto", syntax="proto3")
    for message, names, about in (
        ("Edges", "node_ids1 node_ids2 affinities areas", {"type": field.TYPE_BYTES}),
        ("Chunk", "in_chunk cross_chunk between_chunk", {"type_name": ".Edges"}),
        ("Components", "components", {"type": field.TYPE_UINT64, "label": field.LABEL_REPEATED}),
    ):
        fields = [field(name=name, number=n, **about) for n, name in enumerate(names.split(), 1)]
        file.message_type.add(name=message, field=fields)
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return [
        message_factory.GetMessageClass(pool.FindMessageTypeByName(n))
        for n in ("Chunk", "Components")
    ]


def test_ingesting_the_cave_files_gives_back_the_neurons(proofread):
    folder, (chunk_type, components_type) = proofread.results / "cave", message_types()
    settings = yaml.safe_load((folder / "ingest.yaml").read_text())["graph_config"]
    bits, size = settings["SPATIAL_BITS"], np.array(settings["CHUNK_SIZE"])
    ids = np.asarray(CloudVolume(f"file://{folder}/supervoxels", progress=False)[:, :, :])[..., 0]

    def chunk_of(values):
        return np.column_stack([values >> 56 - k * bits & 2**bits - 1 for k in (1, 2, 3)])

    assert (ids[ids > 0] >> 56 == 1).all()
    assert np.array_equal(chunk_of(ids[ids > 0]), np.argwhere(ids) // size)
    for_meshes = CloudVolume(f"file://{folder}/supervoxels", 2, progress=False)
    assert for_meshes.resolution.tolist() == [24, 24, 30]
    assert (np.asarray(for_meshes[:, :, :])[..., 0] == ids[::4, ::4]).mean() > 0.9
    graph, outward = nx.Graph(), set()
    for path in (folder / "edges").iterdir():
        name = path.name.removeprefix("edges_").removesuffix(".proto.zst")
        chunk = chunk_type.FromString(imagecodecs.zstd_decode(path.read_bytes()))
        listed = (folder / "components" / f"components_{name}.proto").read_bytes()
        flat, group_of = iter(components_type.FromString(listed).components), {}
        for group, count in enumerate(flat):
            group_of |= {next(flat): group for _ in range(count)}
        for kind in ("in_chunk", "cross_chunk", "between_chunk"):
            edges = getattr(chunk, kind)
            near, far = (np.frombuffer(end, "<u8") for end in (edges.node_ids1, edges.node_ids2))
            affinities = np.frombuffer(edges.affinities, "<f4")
            assert len(np.frombuffer(edges.areas, "<u8")) == len(affinities) == len(near)
            assert (np.isinf(affinities) == (kind == "cross_chunk")).all()
            assert (chunk_of(near) == list(map(int, name.split("_")))).all()
            apart = np.abs(chunk_of(near).astype(int) - chunk_of(far).astype(int)).sum(axis=1)
            assert (apart == (kind != "in_chunk")).all()
            pairs = list(zip(near.tolist(), far.tolist(), strict=True))
            outward |= set(pairs if kind != "in_chunk" else [])
            graph.add_nodes_from(near.tolist() + far.tolist())
            graph.add_edges_from(p for p in pairs if group_of[p[0]] == group_of[p[1]])
    assert outward == {(b, a) for a, b in outward}
    root_of = {n: root for root, nodes in enumerate(nx.connected_components(graph)) for n in nodes}
    neurons = Volume(proofread.volume_path("neurons"))
    labels = neurons.read_planes(range(4), neurons.box()).T
    pairs = pd.DataFrame({"id": ids[ids > 0], "neuron": labels[ids > 0]}).drop_duplicates()
    pairs["root"] = pairs.id.map(root_of)
    assert pairs.root.notna().all()
    assert pairs.groupby("root").neuron.nunique().max() == 1
    log = (proofread.results / "logs" / "export_cave.log").read_text()
    in_parts = sum(map(int, re.findall(r"(\d+) neurons have parts", log)))
    assert (pairs.groupby("neuron").root.nunique() > 1).sum() == in_parts <= 2


def test_catmaid_tiles_show_the_volume(proofread):
    folder = proofread.results / "catmaid" / "fused"
    fused = Volume(proofread.volume_path("fused"))
    stack = json.loads((folder / "stack.json").read_text())
    side = stack["tile_width"]
    assert [stack["dimension"][axis] for axis in "zyx"] == [4, *fused.box().shape]
    for zoom, row in ((0, 1), (stack["num_zoom_levels"], 0)):
        tile = np.asarray(Image.open(folder / "2" / str(zoom) / f"{row}_0.jpg"), float)
        expected = fused.read(2, level=zoom)[row * side :][:side, :side]
        assert tile.shape == (side, side)
        assert np.abs(tile[: len(expected), : expected.shape[1]] - expected).mean() < 6


class Column:
    """A volume whose supervoxel at x is x + 1."""

    def read(self, z, box):
        return np.array([[box.left + 1 if 0 <= box.left < 10 else 0]])


def numbered(*edits):
    graph = graph_of([0, 1, 2, 3, 4] * 2, *two_fibres((1, 7, 0.6)))
    reader = Proofreader(graph, np.arange(1, 11), np.full(10, 7), np.arange(10), 100)
    reader.apply(
        [
            Edit(action, ((0, 0, a), (0, 0, b)), "line 2", row=row)
            for row, (action, a, b) in enumerate(edits)
        ],
        Column(),
    )
    return reader.clusters.tolist()


def edited(*edits):
    return groups(np.array(numbered(*edits)))


def test_a_part_keeps_its_number_whatever_is_edited_later():
    assert numbered(("split", 2, 8)) == [100] * 5 + [7] * 5
    assert numbered(("split", 2, 8), ("split", 5, 6))[:6] == [100] * 5 + [101]
    assert numbered(("keep", 0, 1), ("split", 8, 2), ("merge", 0, 9)) == [7] * 10


def test_a_split_cuts_the_weakest_links_and_edits_apply_in_order():
    assert edited(("split", 2, 8)) == [[0, 1, 2, 3, 4], [5, 6, 7, 8, 9]]
    assert edited(("split", 2, 8), ("merge", 0, 9)) == [list(range(10))]
    assert edited(("split", 2, 8), ("merge", 2, 8), ("split", 3, 4))[0] == [
        0,
        1,
        2,
        3,
        5,
        6,
        7,
        8,
        9,
    ]
    with pytest.raises(SmartEMError, match="line 2: both points lie in one supervoxel"):
        edited(("split", 3, 3))
    with pytest.raises(SmartEMError, match="line 2: x=40, y=0, z=0 lies outside"):
        edited(("merge", 3, 40))


def test_an_edit_table_reads_the_same_from_a_spreadsheet(tmp_path):
    (tmp_path / "a.csv").write_text(HEADER + "merge,1,2,3,4,5,6\n")
    saved = "Edits\r\nNote;Z 1;Y 1;X 1 (px);X2;Y2;Z2;Action\r\n;;\r\nx;3,25;2;0,8;4;5;6; Merge\r\n"
    (tmp_path / "b.csv").write_text(saved, "utf-16", newline="")
    for name in "ab":
        (edit,) = read_edits(tmp_path / f"{name}.csv")
        assert (edit.action, edit.voxels) == ("merge", ((3, 2, 1), (6, 5, 4)))


@pytest.mark.parametrize("last", ["", '"thin one', '"fine"'])
def test_an_unclosed_quote_is_named_and_a_note_of_two_lines_is_read(tmp_path, last):
    def table(*notes):
        rows = "".join(f"merge,1,2,3,4,5,6,{note}\n" for note in notes)
        (tmp_path / "edits.csv").write_text(f"{HEADER.strip()},note\n{rows}")
        return tmp_path / "edits.csv"

    assert len(read_edits(table('"big\naxon"', '5" wide', ""))) == 3
    with pytest.raises(SmartEMError, match="line 3: has a quote that is not closed"):
        read_edits(table("", '"big axon', "", last))


def test_a_bad_edit_stops_the_run_before_it_starts(small_project):
    project = small_project(proofreading={"edits": "edits.csv"})
    (project.root / "edits.csv").write_text(HEADER + "join,1,2,3,4,5,6")
    assert "line 2: the action is 'join'" in run_workflow(project.root, fails=True)
    assert not project.raw.exists()


def test_swc_and_catmaid_json_give_the_same_skeleton(tmp_path):
    (tmp_path / "a.swc").write_text("7 0 10 20 30 0 9\n9 1 15.5 25 60 4 -1\n")
    (tmp_path / "b.SWC").write_text(
        "# c\r\n7.0\t0\t1e1\t20\t30\t0\t9.0 # tip\r\n\r\n9, 1, 15.5, 25, 60, 4, 0", "utf-16"
    )
    (tmp_path / "c.json").write_text(json.dumps(DETAIL))
    (tmp_path / "d.json").write_text(json.dumps({"skeletons": {"12": DETAIL}}))
    skeletons = read_skeletons(tmp_path)
    assert skeletons["name"].unique().tolist() == ["a", "b", "c", "12"]
    rows = skeletons[["node", "parent", "x", "y", "z"]].to_numpy().tolist()
    assert rows == [[7, 9, 10, 20, 30], [9, -1, 15.5, 25, 60]] * 4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 0 1 2 3 0 -1\n2 0 1,5 2 3 0 1", "line 2: is not SWC"),
        ("1 0 nan 2 3 0 -1", "line 1: is not SWC"),
        ("1 0 1 2 3 0 8", "parent 8 of node 1 is missing"),
        ("1 0 1 2 3 0 -1\n1 0 1 2 3 0 -1", "node 1 twice"),
        ("[[[null, null, 1, 1, 2, 3, 0, 5]], [], {}]", "a node has no id"),
        ("# nothing", "has no nodes"),
        ('{"error": "Invalid token"}', "is not CATMAID's compact-detail"),
    ],
)
def test_a_bad_skeleton_is_named(tmp_path, text, message):
    (tmp_path / "cell.swc").write_text(text)
    with pytest.raises(SmartEMError, match=f"cell.swc.*{message}"):
        read_skeletons(tmp_path)


@given(st.text("0123456789 -.,\n#e[]{}", max_size=40))
def test_any_text_gives_a_skeleton_or_a_clear_error(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "any.swc"
    path.write_text("1 0 1 2 3 0 -1\n" * (len(text) % 2) + text)
    try:
        assert len(read_skeletons(path))
    except SmartEMError as error:
        assert "any.swc" in str(error)


class MockCatmaid(BaseHTTPRequestHandler):
    def do_GET(self):
        form = parse_qs(self.rfile.read(int(self.headers.get("Content-Length", 0))).decode())

        def listed(key):
            return [form[f"{key}[{n}]"][0] for n in range(len(form))]

        routes = {
            "GET /cat/3/skeletons/": lambda: [12, 13],
            "POST /cat/3/skeletons/compact-detail": lambda: {
                "skeletons": {n: DETAIL for n in listed("skeleton_ids") if n != "99"}
            },
            "POST /cat/3/skeleton/neuronnames": lambda: {n: f"EPG é {n}" for n in listed("skids")},
        }
        route = routes.get(f"{self.command} {self.path}")
        has_cookie = [self.headers.get(key) for key in ("Cookie", "X-CSRFToken", "Referer")] == [
            "csrftoken_7=crumb",
            "crumb",
            f"http://{self.headers['Host']}/cat/",
        ]
        is_let_in = self.server.is_public and (has_cookie or self.command == "GET")
        allowed = is_let_in or self.headers.get("X-Authorization") == "Token sesame"
        self.send_response(403 if not allowed else 200 if route else 404)
        if self.path == "/cat/":
            self.send_header("Set-Cookie", "csrftoken_7=crumb")
        self.end_headers()
        self.wfile.write(json.dumps(route() if route and allowed else {}).encode())

    do_POST = do_GET

    def log_message(self, *_):
        pass


def test_skeletons_and_names_come_from_a_catmaid_server(smartem, tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("CATMAID_TOKEN", raising=False)
    with HTTPServer(("127.0.0.1", 0), MockCatmaid) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url, out = f"http://127.0.0.1:{server.server_port}/cat/", tmp_path / "traced.json"
        command = ["fetch-skeletons", url, "--project", 3, "--out", out]
        server.is_public = True
        assert "Wrote 2 skeletons" in smartem(*command)
        out.unlink()
        server.is_public = False
        assert "answered 403" in smartem(*command, fails=True)
        monkeypatch.setenv("CATMAID_TOKEN", "sesame")
        assert "has no skeleton 99" in smartem(*command, "--ids", 12, 99, fails=True)
        assert not out.exists()
        smartem(*command)
        server.shutdown()
    assert read_skeletons(out)["name"].tolist() == ["EPG é 12"] * 2 + ["EPG é 13"] * 2
