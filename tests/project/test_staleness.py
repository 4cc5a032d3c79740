"""Results follow from their inputs, and none that is stale leaves the project."""

import json
import shutil

import pytest
import tifffile

from benchmarks.common import edit_config
from smartem_lib.core.files import read_record, write_record
from tests.conftest import jobs, run_workflow, typed
from tests.connectome.test_proofreading import HEADER


def test_a_raw_folder_that_has_moved_is_missed_and_not_imaged_again(finished_copy, smartem):
    (finished_copy / "raw").rename(finished_copy / "elsewhere")
    assert "has no trace of section s0000" in run_workflow(finished_copy, fails=True)
    assert "has no trace of section s0000" in smartem("acquire", finished_copy, fails=True)
    assert not (finished_copy / "raw").exists()


def test_other_scans_with_the_same_settings_make_their_results_stale(
    finished_copy, tmp_path, smartem
):
    other = shutil.copytree(finished_copy, tmp_path / "other")
    smartem("retake", other, "s0003")
    for path in (other / "raw" / "s0003").glob("*.*"):
        own = finished_copy / "raw" / "s0003" / path.name
        shutil.copystat(own, path)
        shutil.copy2(path, own)
    assert "s0003: holds other scans" in smartem("verify", finished_copy, fails=True)
    assert jobs(finished_copy, "analysis")["borders"] == 1
    assert jobs(finished_copy, "results/summary.json")["borders"] == 1


def test_a_dry_run_without_snakemakes_records_lists_what_a_run_would_do(finished_copy):
    shutil.rmtree(finished_copy / ".snakemake")
    assert jobs(finished_copy)["cluster_graph"] == 1


def test_a_stage_that_is_switched_off_leaves_nothing(finished_copy, smartem):
    edit_config(
        finished_copy,
        synapses={"enabled": False},
        homogenize={"enabled": False},
        export={"precomputed": []},
    )
    assert "switched off" in run_workflow(finished_copy, "acquire")
    left = [path.as_posix() for path in (finished_copy / "results").rglob("*")]
    for name in (
        "zones.ome",
        "homogenized.ome",
        "connections.csv",
        "/precomputed/fused",
        "neurons/info",
    ):
        assert not [path for path in left if name in path]
    assert (finished_copy / "results" / "precomputed" / "neurons" / "mesh" / "info").exists()
    smartem("verify", finished_copy)


def test_a_batch_that_is_left_out_leaves_no_masks(finished_copy):
    masks = finished_copy / "results" / "qc" / "masks"
    first, *_, last = sorted(masks.iterdir())
    left_out = [path.stem for path in last.glob("*.png")]
    edit_config(finished_copy, align={"bad_sections": left_out})
    run_workflow(finished_copy, "acquire")
    assert first.exists()
    assert not last.exists()


@pytest.mark.parametrize("change", ["threshold", "edits"])
def test_stale_neurons_are_not_exported_but_the_images_are(
    finished_copy, tmp_path, smartem, change
):
    def export(volume, **how):
        return smartem(
            "export", finished_copy, volume, "--format", "tiff", "--out", tmp_path / volume, **how
        )

    if change == "edits":
        (finished_copy / "edits.csv").write_text(HEADER + "merge,100,100,0,300,300,0\n")
        edit_config(finished_copy, proofreading={"edits": "edits.csv"})
    else:
        edit_config(finished_copy, agglomerate={"threshold": 0.9})
    assert "out of date" in export("neurons", fails=True)
    export("fused")
    run_workflow(finished_copy, "--until", "export_neurons")
    export("neurons")
    assert tifffile.imread(tmp_path / "neurons").any()


def test_provenance_names_what_made_each_result_and_a_changed_stage_runs_again(finished_copy):
    for name in ("watershed.z0000", "homogenize.z0000"):
        receipt = read_record(path := finished_copy / "results" / "receipts" / f"{name}.json")
        receipt["versions"] |= {"smartem-workflow": "0.4.9", "numpy": "1.0"}
        write_record(path, receipt)
    due = jobs(finished_copy)
    assert due["homogenize"] == 1 and "watershed" not in due
    run_workflow(finished_copy)
    provenance = json.loads((finished_copy / "results" / "provenance.json").read_text())
    assert provenance["run_earlier"] == {"watershed": {"smartem-workflow": "0.4.9", "numpy": "1.0"}}
    assert (
        "smartem-workflow 0.4.9 and 0.5" in (finished_copy / "results" / "report.html").read_text()
    )
    assert jobs(finished_copy) == {}


def test_a_dry_run_shows_a_rule_whose_memory_is_not_known_yet(small_project):
    folder = small_project().root
    with (folder / "Snakefile").open("a") as snakefile:
        snakefile.write(
            "rule mine:\n    input: rules.neuron_table.output.neurons\n"
            "    output: 'results/mine.txt'\n    shell: 'touch {output}'\n"
        )
    output = typed("snakemake", "-n", "all", "mine", "--default-resources", cwd=folder)
    assert "\nmine " in output
    assert "Traceback" not in output
