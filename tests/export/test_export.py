import json
import re
import threading
import urllib.request
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pytest
import tensorstore
import zarr
from cloudvolume import CloudVolume, from_cloudpath
from cloudvolume.datasource.precomputed.common import compressed_morton_code
from cloudvolume.exceptions import EmptyFileException, EmptyVolumeException
from ome_zarr_models.v05 import Image

from benchmarks.common import table_of
from smartem_lib.core.geometry import Box
from smartem_lib.core.workers import Workers
from smartem_lib.export import annotations
from smartem_lib.export.precomputed import _chunk_keys, export_precomputed
from smartem_lib.report.page import Chapter, write_page
from smartem_lib.store.volume import Volume
from smartem_lib.viewer.server import make_server
from smartem_lib.viewer.state import viewer_state, viewer_url

HOSTED = "https://viewer.example"


@pytest.fixture
def base_url(finished):
    with make_server(finished.results, "127.0.0.1", 0, other_origins=[HOSTED]) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def fetch(url, method="GET", **headers):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    return opener.open(urllib.request.Request(url, headers=headers, method=method))


@pytest.mark.parametrize("name", ["fused", "neurons"])
def test_cloud_volume_reads_back_every_level(finished, name):
    volume = Volume(finished.volume_path(name))
    for level in range(volume.levels):
        copy = CloudVolume(f"file://{finished.results}/precomputed/{name}", level, progress=False)
        assert copy.resolution.tolist() == [6 * 2**level, 6 * 2**level, 30]
        assert np.array_equal(
            copy[:, :, :][..., 0].T, [volume.read(z, level=level) for z in range(4)]
        )


def test_every_volume_is_valid_ome_zarr(finished, repaired):
    paths = {p.name: p for run in (finished, repaired) for p in run.results.glob("volumes/*.zarr")}
    assert len(paths) == 14
    for path in paths.values():
        (multiscale,) = Image.from_zarr(zarr.open_group(path, mode="r")).ome_attributes.multiscales
        assert len(multiscale.datasets) == Volume(path).levels


def test_meshes_and_skeletons_lie_on_their_neurons(finished):
    layer = CloudVolume(f"file://{finished.results}/precomputed/neurons", progress=False)
    labels, voxel_nm = np.asarray(layer[:, :, :])[..., 0], np.array([6, 6, 30])
    for neuron in (1, 2, 9):
        voxels, mesh = np.argwhere(labels == neuron), layer.mesh.get(neuron)[neuron]
        assert mesh.vertices.min(0) == pytest.approx(voxels.min(0) * voxel_nm, abs=24)
        assert mesh.vertices.max(0) == pytest.approx((voxels.max(0) + 1) * voxel_nm, abs=24)
        a, b, c = mesh.vertices[mesh.faces].astype(float).swapaxes(0, 1)
        enclosed_nm3 = abs(np.sum(np.cross(a, b) * c)) / 6
        assert enclosed_nm3 == pytest.approx(len(voxels) * voxel_nm.prod(), rel=0.12)
        nodes = layer.skeleton.get(neuron).vertices
        assert np.mean(labels[*(nodes // voxel_nm).astype(int).T] == neuron) > 0.8
        swc = np.loadtxt(finished.results / "skeletons" / f"{neuron}.swc")
        assert sorted(swc[:, 2:5].tolist()) == sorted(nodes.tolist())
        assert (swc[:, 6] < swc[:, 0]).all()


def test_navis_reads_skeletons_with_their_unit_and_meshes(finished):
    import navis  # It takes seconds, which every worker would spend.

    folder = finished.results / "precomputed" / "neurons"
    traced = navis.read_swc(finished.results / "skeletons" / "1.swc")
    ours = CloudVolume(f"file://{folder}", progress=False)
    assert traced.units == navis.config.ureg("1 nm")
    assert traced.cable_length == pytest.approx(ours.skeleton.get(1).cable_length(), rel=1e-3)
    stored = navis.read_precomputed(folder / "skeletons" / "1", datatype="skeleton")
    assert stored.cable_length == pytest.approx(traced.cable_length, rel=1e-3)
    mesh = navis.read_mesh(finished.results / "meshes" / "1.ply")
    assert mesh.vertices.max(0) == pytest.approx(ours.mesh.get(1)[1].vertices.max(0), abs=0.1)
    assert not [path for path in finished.results.rglob("*") if set(path.name) & set('<>:"|?*')]


def test_cloud_volume_reads_the_synapses_and_the_properties_list_the_neurons(finished):
    synapses = table_of(finished, "synapses")
    points = from_cloudpath(f"file://{finished.results}/precomputed/synapses").get_all()
    order = np.argsort(points.ids.ravel())
    assert (points.ids.ravel()[order][::2] // 2).tolist() == synapses.synapse.tolist() != []
    ends = synapses[[f"{side}_{axis}" for side in ("pre", "post") for axis in "xyz"]] + 0.5
    assert points.geometry[order].reshape(-1, 6) == pytest.approx(ends.to_numpy())
    info = finished.results / "precomputed" / "neurons" / "properties" / "info"
    listed = json.loads(info.read_text())["inline"]
    values = {column["id"]: column["values"] for column in listed["properties"]}
    assert listed["ids"] == table_of(finished, "neurons").neuron.astype(str).tolist()
    assert sum(values["outputs"]) == (synapses.pre > 0).sum()


def test_a_sparse_volume_exports_and_a_lost_chunk_is_not_background(small_project):
    project = small_project()
    volume = Volume.create(project.volume_path("fused"), (2, 600, 600), "uint8", (30, 4), 256)
    volume.write(1, Box(256, 256, 512, 512), np.full((256, 256), 9, np.uint8))
    export_precomputed(
        volume,
        project.results / "precomputed" / "fused",
        project.root / "inventory.json",
        Workers(),
    )
    layer = CloudVolume(f"file://{project.results}/precomputed/fused", progress=False)
    assert layer[:, :, :].sum() == 9 * 256**2
    (project.results / "precomputed" / "fused" / "level0" / "0.shard").unlink()
    with pytest.raises((EmptyVolumeException, EmptyFileException)):
        layer[:, :, :]


def test_the_server_has_what_the_viewer_asks_for(finished, base_url):
    page, _, state = viewer_url(
        viewer_state(finished.results, base_url, finished.config.imaging, []), base_url
    ).partition("#!")
    assert b"neuroglancer" in fetch(page).read()
    assert "/v/" in page
    assert fetch(f"{base_url}/events/smartem").headers["Content-Type"] == "text/event-stream"
    layers = json.loads(unquote(state))["layers"]
    assert [layer["name"] for layer in layers] == [
        "fused",
        "fast",
        "homogenized (synthetic)",
        "rescans",
        "spoiled",
        "active zones",
        "neurons",
        "skeletons",
        "synapses",
        "question",
        "marks",
    ]
    for layer in layers[:-2]:
        for source in layer["source"] if isinstance(layer["source"], list) else [layer["source"]]:
            kind, url = (source if isinstance(source, str) else source["url"]).split("://", 1)
            assert json.load(fetch(url + {"zarr3": "/zarr.json", "precomputed": "/info"}[kind]))
    # Meshes must lie under the very names that the viewer asks for, without a .gz suffix.
    shapes = f"{base_url}/precomputed/neurons"
    size = int.from_bytes(fetch(f"{shapes}/mesh/1.index").read()[-4:], "little")
    assert len(fetch(f"{shapes}/mesh/1").read()) == size
    assert len(fetch(f"{shapes}/skeletons/1").read()) > 8
    assert fetch(f"{base_url}/precomputed/synapses/spatial0/0_0_0").read()
    assert (
        len(fetch(f"{base_url}/precomputed/fused/level0/0.shard", Range="bytes=0-15").read()) == 16
    )


def test_the_server_answers_preflight_and_byte_ranges(finished, base_url):
    shard = "volumes/fused.ome.zarr/0/c/1/0/0"
    content, url = (finished.results / shard).read_bytes(), f"{base_url}/{shard}"
    assert "Range" in fetch(url, "OPTIONS").headers["Access-Control-Allow-Headers"]
    for wanted, expected in (
        ("3-9", content[3:10]),
        ("-20", content[-20:]),
        ("100-", content[100:]),
    ):
        answer = fetch(url, Range=f"bytes={wanted}", Origin=HOSTED)
        assert (answer.status, answer.read(), answer.headers["Access-Control-Allow-Origin"]) == (
            206,
            expected,
            HOSTED,
        )
    with pytest.raises(urllib.error.HTTPError, match="404"):
        fetch(f"{base_url}/../config.yaml")


@pytest.mark.parametrize("method", ["GET", "HEAD", "OPTIONS", "POST"])
@pytest.mark.parametrize("header", [{"Host": "other.example"}, {"Origin": "https://other.example"}])
def test_no_other_page_reads_the_results(base_url, method, header):
    assert "Access-Control-Allow-Origin" not in fetch(f"{base_url}/summary.json").headers
    with pytest.raises(urllib.error.HTTPError, match="403"):
        fetch(f"{base_url}/summary.json", method, **header)


def test_the_report_stands_alone(finished):
    report = (finished.results / "report.html").read_text()
    assert "These scans are simulated." in report
    assert "4 sections of 30 nm were simulated as 16 tiles of 256 x 256 pixels of 6 nm" in report
    assert set(re.findall(r'src="(.{10})', report)) == {"data:image"}
    assert 'href="http' not in report


def test_text_stays_text_in_a_page(tmp_path):
    write_page(
        tmp_path / "a.html",
        "<b>",
        ["<b>"],
        [Chapter("<b>", "<b>", tables={"<b>": pd.DataFrame({"<b>": ["<b>"]})})],
    )
    assert "<b>" not in (tmp_path / "a.html").read_text()


@pytest.mark.parametrize("dtype", ["uint8", "uint32"])
def test_two_readers_find_every_chunk_in_its_shard(tmp_path, dtype):
    planes = (
        np.random.default_rng(0)
        .integers(1, 9, (11, 5, 4))
        .astype(dtype)
        .repeat(140, 1)
        .repeat(140, 2)
    )
    planes[3] = 0
    volume = Volume.create(tmp_path / "volume", planes.shape, dtype, (30, 4), 256)
    for z, plane in enumerate(planes):
        volume.write_plane(z, plane)
    export_precomputed(volume, tmp_path / "layer", tmp_path / "inventory.json", Workers())
    assert len(list((tmp_path / "layer" / "level0").iterdir())) == 3
    spec = {"driver": "neuroglancer_precomputed", "kvstore": f"file://{tmp_path}/layer/"}
    for copy in (
        CloudVolume(f"file://{tmp_path}/layer", progress=False)[:, :, :],
        tensorstore.open(spec).result().read().result(),
    ):
        assert np.array_equal(copy[..., 0].T, planes)


def test_many_synapses_are_spread_over_levels_and_shards(tmp_path, monkeypatch):
    monkeypatch.setattr(annotations, "_POINTS_PER_CELL", 50)
    monkeypatch.setattr(annotations, "_KEYS_PER_SHARD", 100)
    rng = np.random.default_rng(0)
    frame = Volume.create(tmp_path / "v", (9, 900, 900), "uint8", (30, 4), 256)
    places = {
        f"{side}_{axis}": rng.uniform(0, 8 if axis == "z" else 899, 200)
        for side in ("pre", "post")
        for axis in "xyz"
    }
    synapses = pd.DataFrame(places).assign(
        synapse=range(1, 201), score=0.5, pre=rng.integers(9, size=200), post=200
    )
    annotations.write_synapses(tmp_path / "synapses", synapses, frame)
    layer = from_cloudpath(f"file://{tmp_path}/synapses")
    assert len(list((tmp_path / "synapses").glob("spatial*"))) >= 3
    assert sorted(layer.get_all().ids.ravel()) == list(range(2, 402))
    assert layer.get_by_id([301])[301].geometry.ravel()[0] == pytest.approx(
        synapses.post_x[149] + 0.5
    )
    assert len(layer.get_by_relationship("pre", 3).ids) == 2 * (synapses.pre == 3).sum()


@pytest.mark.parametrize("grid", [(1, 1, 1), (3, 5, 1), (9, 2, 40)])
def test_chunks_have_the_keys_that_cloud_volume_asks_for(grid):
    places = np.indices(grid).reshape(3, -1).T
    theirs = np.ravel(compressed_morton_code(places, np.array(grid)))
    assert _chunk_keys(places, np.array(grid)).tolist() == theirs.tolist()
