"""A lab's rule in the place of ours, and the files that it has to write."""

import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from cloudvolume import CloudVolume

from benchmarks.common import ROOT, graph_table, table_of
from smartem_lib import SmartEMError, open_project
from smartem_lib.project.folder import Project
from smartem_lib.store import columns
from smartem_lib.store.graph import Assignment
from smartem_lib.store.volume import Volume
from tests.conftest import jobs, run_workflow, typed

EXAMPLE = ROOT / "examples" / "own-agglomeration"
OWN_RULE = """
ruleorder: mine > agglomerate

rule mine:
    input: rules.cluster_graph.output.clusters
    output: "results/graph/assignment.parquet"
    run:
        import pandas as pd
        pd.read_parquet(input[0]).rename(columns={"neuron": "cell"}).to_parquet(output[0])
"""


def test_everything_follows_from_the_examples_agglomeration(finished, finished_copy, smartem):
    assert Project.open(EXAMPLE).config.imaging.tile_shape == finished.config.imaging.tile_shape
    shutil.copy(EXAMPLE / "Snakefile", finished_copy)
    shutil.copytree(EXAMPLE / "scripts", finished_copy / "scripts")
    output = run_workflow(finished_copy)
    assert "join_best_partners" in output
    assert not re.search("^agglomerate", output, re.MULTILINE)

    project = Project.open(finished_copy)
    neuron_of = graph_table(project, "assignment").set_index("id").neuron
    supervoxels, neurons = (Volume(project.volume_path(n))[:] for n in ("supervoxels", "neurons"))
    assert np.array_equal(neuron_of[supervoxels[supervoxels > 0]], neurons[supervoxels > 0])
    table = table_of(project, "neurons")
    assert table.voxels.tolist() == np.bincount(neurons.ravel())[table.neuron].tolist()
    summary = json.loads((project.results / "summary.json").read_text())
    assert summary["neurons"] == neuron_of.nunique() != len(table_of(finished, "neurons"))
    layer = CloudVolume(f"file://{project.results}/precomputed/neurons", progress=False)
    corner_nm = np.argwhere(neurons == table.neuron[0]).min(0)[::-1] * [6, 6, 30]
    (mesh,) = layer.mesh.get(int(table.neuron[0])).values()
    assert mesh.vertices.min(0) == pytest.approx(corner_nm, abs=24)
    synapses = table_of(project, "synapses").filter(regex="^(pre|post)").round().astype(int)
    assert len(synapses)
    for row in synapses.itertuples():
        assert row.post in neurons[row.post_z, row.post_y, row.post_x - 3 : row.post_x + 4]

    smartem("verify", finished_copy)
    assert jobs(finished_copy) == {}
    shutil.copy(finished.root / "Snakefile", finished_copy)
    assert "agglomerate" in jobs(finished_copy)


def test_a_table_without_a_column_is_refused_by_name(finished_copy):
    with (finished_copy / "Snakefile").open("a") as snakefile:
        snakefile.write(OWN_RULE)
    output = typed("snakemake", "--cores", 2, cwd=finished_copy, fails=True)
    assert re.search(r"error: .*assignment.parquet: .*'neuron'.*docs/files.md", output)
    assert "Traceback" not in output


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"id": [1, 2], "neuron": [1.5, 2]}, "'neuron'"),
        ({"id": [1, 2], "neuron": [-1, 2]}, "'neuron'"),
        ({"id": [1, 2], "neuron": [None, 2]}, "'neuron'"),
        ({"id": ["a", "b"], "neuron": [1, 2]}, "'id'"),
        ({"id": [1, 1], "neuron": [1, 2]}, "'id' has 1 twice"),
        ({"supervoxel": [1, 2], "neuron": [1, 2]}, "'id'"),
    ],
)
def test_a_wrong_column_is_named(tmp_path, table, message):
    pd.DataFrame(table).to_parquet(tmp_path / "mine.parquet")
    with pytest.raises(SmartEMError, match=f"mine.parquet.*{message}"):
        Assignment(tmp_path / "mine.parquet").of(np.array([1]))


@pytest.mark.parametrize("dtype", ["int64", "uint64", "Int64", "float64"])
@pytest.mark.parametrize("index", [None, "id"])
def test_any_order_number_type_and_further_columns_are_accepted(tmp_path, dtype, index):
    table = pd.DataFrame({"neuron": [7, 2**40, 7], "id": [2**32 + 1, 2, 1]}, dtype=dtype)
    table = table.assign(note="mine")
    (table.set_index(index) if index else table).to_parquet(tmp_path / "a", row_group_size=2)
    assert Assignment(tmp_path / "a").of(np.array([1, 2, 3, 2**32 + 1])).tolist() == [
        7,
        2**40,
        0,
        7,
    ]


def test_the_manual_describes_every_column_that_is_asked_for():
    manual = (ROOT / "docs" / "files.md").read_text()
    tables = [table for name, table in vars(columns).items() if name.isupper() and name[0] != "_"]
    tables += [*columns.CONTACTS.values(), *columns.OVERLAPS.values()]
    for table in tables:
        names = [name for name, kind in table.items() if isinstance(kind, columns.Kind)]
        assert any(all(f"`{name}`" in part for name in names) for part in manual.split("\n#")), (
            names
        )


def test_the_manual_names_every_rule():
    manual = "".join((ROOT / "docs" / name).read_text() for name in ("files.md", "workflow.md"))
    for path in (ROOT / "workflow" / "rules").iterdir():
        for rule in re.findall(r"^ *rule (\w+):", path.read_text(), re.MULTILINE):
            assert f"`{rule}`" in manual


OWN_SEGMENTS = """
ruleorder: whole_tiles > watershed

rule whole_tiles:
    input: rules.borders.input.manifest
    output: directory("results/work/segments/{batch}")
    run:
        import json, os, numpy as np
        for section in json.load(open(input[0]))["sections"]:
            os.makedirs(f"{output[0]}/{section}")
            for tile in smartem_lib.open_project(".").tiles(section):
                np.savez(f"{output[0]}/{section}/{tile}", labels=np.ones((64, 64), int))
"""


def test_own_segments_and_the_manuals_own_volume_are_taken(finished_copy):
    manual = (ROOT / "docs" / "files.md").read_text()
    with (finished_copy / "Snakefile").open("a") as snakefile:
        snakefile.write(OWN_SEGMENTS + re.search("```python(.*?)```", manual, re.DOTALL)[1])
    run_workflow(finished_copy, "results/volumes/zones.ome.zarr/inventory/z0000.json")
    volume = open_project(finished_copy).volume
    assert 1 <= len(set(volume("supervoxels")[1].ravel()) - {0}) <= 4
    assert np.array_equal(volume("zones")[1], 255 - volume("fused")[1])
