import json
import re
import threading
import urllib.request
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pytest
from cloudvolume import CloudVolume

from smartem_lib.export.page import Chapter, write_page
from smartem_lib.export.server import make_server
from smartem_lib.export.viewer import viewer_url
from smartem_lib.store.volume import Volume


@pytest.fixture
def base_url(finished):
    with make_server(finished.results, "127.0.0.1", 0) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def fetch(url, method="GET", **headers):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    return opener.open(urllib.request.Request(url, headers=headers, method=method))


@pytest.mark.parametrize("name", ["fused", "neurons"])
def test_cloud_volume_reads_back_every_level(finished, name):
    volume = Volume(finished.volume(name))
    for level in range(volume.levels):
        copy = CloudVolume(f"file://{finished.results}/precomputed/{name}", level, progress=False)
        assert copy.resolution.tolist() == [6 * 2**level, 6 * 2**level, 30]
        assert np.array_equal(
            copy[:, :, :][..., 0].T, [volume.read(z, level=level) for z in range(4)]
        )


def test_the_server_has_what_the_viewer_asks_for(finished, base_url):
    page, _, state = viewer_url(finished, base_url).partition("#!")
    assert b"neuroglancer" in fetch(page).read()
    assert "/v/" in page
    assert fetch(f"{base_url}/events/smartem").headers["Content-Type"] == "text/event-stream"
    layers = json.loads(unquote(state))["layers"]
    assert [layer["name"] for layer in layers] == [
        "fused",
        "fast",
        "homogenized (synthetic)",
        "rescans",
        "neurons",
    ]
    for layer in layers:
        assert (
            json.load(fetch(layer["source"].removeprefix("zarr3://") + "/zarr.json"))["zarr_format"]
            == 3
        )
    assert len(fetch(f"{base_url}/precomputed/fused/level0/0-256_0-256_1-2").read()) == 256 * 256


def test_the_server_answers_preflight_and_byte_ranges(finished, base_url):
    shard = "volumes/fused.ome.zarr/0/c/1/0/0"
    content, url = (finished.results / shard).read_bytes(), f"{base_url}/{shard}"
    assert "Range" in fetch(url, "OPTIONS").headers["Access-Control-Allow-Headers"]
    for wanted, expected in (
        ("3-9", content[3:10]),
        ("-20", content[-20:]),
        ("100-", content[100:]),
    ):
        answer = fetch(url, Range=f"bytes={wanted}")
        assert (answer.status, answer.read(), answer.headers["Access-Control-Allow-Origin"]) == (
            206,
            expected,
            "*",
        )
    with pytest.raises(urllib.error.HTTPError, match="404"):
        fetch(f"{base_url}/../config.yaml")


def test_the_report_stands_alone(finished):
    report = (finished.results / "report.html").read_text()
    assert "These scans are simulated." in report
    assert re.findall(r'(?:src|href)="(.{10})', report) == ["data:image"] * 6


def test_text_stays_text_in_a_page(tmp_path):
    write_page(
        tmp_path / "a.html",
        "<b>",
        ["<b>"],
        [Chapter("<b>", "<b>", tables={"<b>": pd.DataFrame({"<b>": ["<b>"]})})],
    )
    assert "<b>" not in (tmp_path / "a.html").read_text()
