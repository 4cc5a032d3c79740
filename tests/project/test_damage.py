"""Results that are lost or spoilt are named and made anew, and never read as zeros."""

import shutil

import numpy as np
import pytest

import smartem_lib
from benchmarks.histories import NOT_FOR_USERS, digests
from smartem_lib import SmartEMError
from smartem_lib.store.volume import Volume
from tests.conftest import jobs, run_workflow, typed

SHARD = "results/volumes/neurons.ome.zarr/0/c/1/0/0"


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


def test_a_lost_shard_is_named_and_the_next_run_makes_it_anew(finished, finished_copy):
    (finished_copy / SHARD).unlink()
    with pytest.raises(SmartEMError, match=f"{SHARD}: is missing"):
        smartem_lib.open_project(finished_copy).volume("neurons")[1]
    output = typed("snakemake", "--cores", 16, "--until", "export_neurons", cwd=finished_copy)
    assert f"{SHARD}: is missing" in output
    assert (finished_copy / SHARD).read_bytes() == (finished.root / SHARD).read_bytes()


def test_a_folder_that_lacks_a_file_is_made_anew_though_its_receipt_is_lost(finished_copy):
    (finished_copy / "results/receipts/thumbnails.z0002.json").unlink()
    (finished_copy / "results/work/thumbnails/z0002/s0002.ome.zarr/zarr.json").unlink()
    assert jobs(finished_copy)["thumbnails"] == 1


def test_verify_finds_what_has_changed_and_the_next_run_mends_it(finished, finished_copy):
    spoilt = [SHARD, "results/tables/queue.parquet", "results/skeletons/1.swc"]
    for name in spoilt:
        flip_a_byte(finished_copy / name)
    output = typed("smartem", "verify", finished_copy, fails=True)
    assert all(f"{name}: has changed" in output for name in spoilt)
    run_workflow(finished_copy, "analysis")
    typed("smartem", "verify", finished_copy)
    assert digests(finished_copy / "results", NOT_FOR_USERS) == digests(
        finished.results, NOT_FOR_USERS
    )


def test_a_short_table_stops_the_rule_that_reads_it(finished_copy):
    table = finished_copy / "results" / "graph" / "sites.parquet"
    table.write_bytes(table.read_bytes()[:-100])
    output = run_workflow(finished_copy, "analysis", "--until", "connectome", fails=True)
    assert "graph/sites.parquet" in output
    assert "smartem verify" in output


def test_a_forced_job_computes_afresh(finished, finished_copy):
    fused = Volume(finished_copy / "results" / "volumes" / "fused.ome.zarr")
    flip_a_byte(fused.path / "0" / "c" / "1" / "0" / "0")
    target = "results/volumes/fused.ome.zarr/inventory/z0000.json"
    typed("snakemake", "--cores", 2, target, "--forcerun", "render", cwd=finished_copy)
    assert np.array_equal(fused[1], Volume(finished.volume_path("fused"))[1])
    assert not list(finished_copy.glob("results/.unfinished/*/*"))


def test_results_without_snakemakes_records_are_not_trusted(finished_copy):
    shutil.rmtree(finished_copy / ".snakemake")
    assert "made anew" in run_workflow(finished_copy, "results/work/sections/z0000.json")
    assert "borders" in jobs(finished_copy)
