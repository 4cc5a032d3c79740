"""Whether any history of a project ends like a fresh project with the same scans and settings.

A history is a few random steps, with runs in between. Every file that a user gets is then compared,
byte for byte. The fresh project gets the ledger too, and with it the same ids for its neurons. An
export after each run must succeed, and one before it must give the same file or be refused.

`--first N --histories 1 --keep-in FOLDER` repeats one that has failed.
"""

import hashlib
import os
import random
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import yaml
from safetensors.numpy import load_file, save_file

from benchmarks.common import COMMAND, edit_config, make_project, options, report, smartem
from smartem_lib.core.files import file_digest, value_digest, write_bytes
from smartem_lib.core.workers import Workers
from smartem_lib.nets.model_file import read_card, starter_path
from smartem_lib.store.inventory import write_inventory
from smartem_lib.store.tables import load_table, write_table

START = {
    "wafer": {"sections": 3, "grid": "1x2", "overlap": 0.2},
    "imaging": {"tile_width_px": 256, "tile_height_px": 256, "pixel_nm": 6},
    "compute": {"batch_megapixels": 0.3, "max_workers": 1, "block_px": 256},
    "export": {"shapes": 2},
}
OTHER_SETTINGS = [
    {"agglomerate": {"threshold": 0.8}},
    {"agglomerate": {"method": "axes"}},
    {"watershed": {"merge_threshold": 0.3}},
    {"align": {"stiffness": 3}},
    {"align": {"root": "s0002"}},
    {"stitch": {"remove_shading": False}},
    {"synapses": {"enabled": False}},
    {"homogenize": {"enabled": False}},
    {"series": {"corrections": []}},
    {"export": {"precomputed": []}},
    {"compute": {"block_px": 512}},
    {"compute": {"batch_megapixels": 0.1}},
]
NOT_FOR_USERS = ("work", "logs", "receipts")
OWN_FILES = ("meshes/mine.ply", "skeletons/notes.txt", "qc/figures/poster.jpg")
MADE = shutil.ignore_patterns("results", ".snakemake")
_TITLE = re.compile(rb"SmartEM report: [^<]*")  # It names the folder.


def digests(folder, without=()):
    paths = (path.relative_to(folder) for path in folder.rglob("[!.]*") if path.is_file())
    return {
        path.as_posix(): hashlib.sha256(_TITLE.sub(b"", (folder / path).read_bytes())).hexdigest()
        for path in sorted(paths)
        if not path.parts[0].startswith((".", *without))
    }


class History:
    def __init__(self, folder, seed):
        self.folder, self.random = folder, random.Random(seed)
        self.has_own_files = False

    def run(self):
        scans, before = digests(self.folder / "raw"), self.exported()
        smartem("run", self.folder, "--cores", 2)
        before = before if scans == digests(self.folder / "raw") else None
        if (after := self.exported()) is None or before not in (None, after):
            raise RuntimeError("An export has given stale neurons, or refused current ones.")

    def exported(self):
        """The digest of the neurons, or None if the export is refused."""
        with tempfile.TemporaryDirectory() as scratch, suppress(RuntimeError):
            out = Path(scratch, "neurons.tif")
            smartem("export", self.folder, "neurons", "--format", "tiff", "--out", out)
            return file_digest(out)
        return None

    def change_a_setting(self):
        edit_config(self.folder, **self.random.choice(OTHER_SETTINGS))

    def change_a_setting_and_back(self):
        before = (self.folder / "config.yaml").read_text()
        self.change_a_setting()
        self.random.choice([self.run, self.kill])()
        (self.folder / "config.yaml").write_text(before)

    def add_a_section(self):
        wafer = settings_of(self.folder)["wafer"]
        edit_config(self.folder, wafer={"sections": wafer["sections"] + 1})

    def exclude_a_section(self):
        edit_config(self.folder, align={"bad_sections": ["s0001"]})

    def retake(self):
        tile = f"s000{self.random.randrange(3)}/r000_c00{self.random.randrange(2)}"
        smartem("retake", self.folder, tile)

    def replace_a_model_file(self):
        """The file keeps its name and its date."""
        group = self.random.choice(["borders", "synapses"])
        path, starter = self.folder / f"{group}.safetensors", starter_path(group)
        tensors, factor = load_file(starter), np.float32(self.random.uniform(0.8, 0.95))
        changed = {name: t * factor if name.endswith("bias") else t for name, t in tensors.items()}
        save_file(changed, path, {"card": read_card(starter).model_dump_json()})
        os.utime(path, (1e9, 1e9))

    def edit_the_proofreading(self):
        x1, y1, x2, y2 = (self.random.randrange(130, 200) for _ in range(4))
        with (self.folder / "edits.csv").open("a") as table:
            table.write(f"merge,{x1},{y1},0,{x2},{y2},2\n")

    def delete_a_result(self):
        results = self.folder / "results"
        paths = [
            path
            for path in sorted(results.rglob("[!.]*"))
            if not path.relative_to(results).parts[0].startswith((".", "logs"))
            and not (
                self.has_own_files
                and any((results / own).is_relative_to(path) for own in OWN_FILES)
            )
        ]
        for path in self.random.sample(paths, 3):
            if path.is_dir():
                shutil.rmtree(path)
            path.unlink(missing_ok=True)

    def kill(self):
        command = [*COMMAND, "run", self.folder, "--cores", "2"]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with subprocess.Popen(command, start_new_session=True, **quiet) as running:
            with suppress(subprocess.TimeoutExpired):
                running.wait(self.random.uniform(2, 15))
            with suppress(ProcessLookupError):
                os.killpg(running.pid, signal.SIGKILL)

    def kill_and_resume(self):
        shutil.rmtree(self.folder / "results" / "work" / "segments", ignore_errors=True)
        shutil.rmtree(self.folder / "results" / "volumes", ignore_errors=True)
        self.kill()

    def put_other_scans_in_raw(self):
        """With the same settings, and as old as the first ones."""
        with tempfile.TemporaryDirectory() as scratch:
            other = shutil.copytree(self.folder, Path(scratch, "other"), ignore=MADE)
            for section in ("s0000", "s0001"):
                smartem("retake", other, section)
                shutil.rmtree(other / "raw" / section / "replaced")
            shutil.rmtree(self.folder / "raw")
            shutil.move(other / "raw", self.folder)
        for path in (self.folder / "raw").rglob("*"):
            os.utime(path, (1e9, 1e9))

    def lose_snakemakes_records(self):
        shutil.rmtree(self.folder / ".snakemake", ignore_errors=True)

    def upgrade_from_an_older_release(self):
        """In which a rule gave another result."""
        receipt = self.folder / "results" / "receipts" / "cluster_graph.json"
        clusters = self.folder / "results" / "graph" / "clusters.parquet"
        if receipt.exists() and clusters.exists():
            written = clusters.stat()
            write_table(clusters, load_table(clusters).assign(neuron=1))
            os.utime(clusters, ns=(written.st_atime_ns, written.st_mtime_ns))
            about = {"rule": "cluster_graph", "versions": {"smartem-workflow": "0.4.1"}}
            write_inventory(receipt, [clusters], Workers(), **about)

    def keep_own_files_among_the_results(self):
        for name in OWN_FILES:
            write_bytes(self.folder / "results" / name, b"mine")
        self.has_own_files = True

    def move_the_project(self):
        self.folder = self.folder.rename(self.folder.with_name(f"{self.folder.name} é"))


STEPS = [
    History.change_a_setting_and_back,
    History.add_a_section,
    History.exclude_a_section,
    History.retake,
    History.replace_a_model_file,
    History.edit_the_proofreading,
    History.delete_a_result,
    History.kill_and_resume,
    History.move_the_project,
    History.change_a_setting,
    History.put_other_scans_in_raw,
    History.lose_snakemakes_records,
    History.upgrade_from_an_older_release,
    History.keep_own_files_among_the_results,
]


def starting_project(folder):
    own_files = {group: {"model": f"{group}.safetensors"} for group in ("borders", "synapses")}
    make_project(folder, START)
    for group, settings in own_files.items():
        shutil.copy(starter_path(group), folder / settings["model"])
    (folder / "edits.csv").write_text("action,x1,y1,z1,x2,y2,z2\n")
    edit_config(folder, **own_files, proofreading={"edits": "edits.csv"})
    smartem("run", folder, "--cores", 2)
    return folder


def given(folder):
    return value_digest([digests(folder, ("results", "config.yaml")), settings_of(folder)])


def settings_of(folder):
    return yaml.safe_load((folder / "config.yaml").read_text())


def differences(start, scratch, seed, steps, runs_between=0.5):
    """The results that are not those of a fresh project, after these steps."""
    history = History(shutil.copytree(start, scratch / "lived"), seed)
    for number, step in enumerate(steps):
        if number and history.random.random() < runs_between:
            history.run()
        step(history)
    history.run()
    fresh = start
    if given(history.folder) != given(start):
        fresh = shutil.copytree(history.folder, scratch / "fresh", ignore=MADE)
        smartem("run", fresh, "analysis", "--cores", 2)
    ours, expected = (digests(each / "results", NOT_FOR_USERS) for each in (history.folder, fresh))
    expected |= dict.fromkeys(
        OWN_FILES * history.has_own_files, hashlib.sha256(b"mine").hexdigest()
    )
    return sorted({name for name, _ in ours.items() ^ expected.items()})


if __name__ == "__main__":
    chosen = options(__doc__, histories=200, first=0, steps=3, keep_in="")
    failed = {}
    with tempfile.TemporaryDirectory() as scratch:
        if not (start := Path(chosen.keep_in or scratch) / "start").exists():
            starting_project(start)
        for seed in range(chosen.first, chosen.first + chosen.histories):
            steps = random.Random(seed).choices(STEPS, k=chosen.steps)
            folder = Path(chosen.keep_in or scratch) / str(seed)
            try:
                wrong = differences(start, folder, seed, steps)
            except RuntimeError as error:
                wrong = [str(error)[-500:]]
            print(seed, *(step.__name__ for step in steps), wrong or "is right", file=sys.stderr)
            if wrong:
                failed[seed] = wrong
            else:
                shutil.rmtree(folder)
    report({"histories": chosen.histories, "wrong": len(failed), "wrong_by_seed": failed})
