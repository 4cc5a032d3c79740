"""Adapting the models for a folder: its model files, their page, and the settings for them."""

import shutil
from collections.abc import Mapping
from pathlib import Path

from smartem_lib.config.analysis import Watershed
from smartem_lib.config.read import read_config
from smartem_lib.core.files import unused_name
from smartem_lib.core.outputs import new_output
from smartem_lib.core.progress import log, note
from smartem_lib.nets.model_file import read_card, starter_path
from smartem_lib.project.folder import config_path
from smartem_lib.project.settings_file import holds_scans
from smartem_lib.report.adaptation import write_adaptation_page
from smartem_lib.store.fields import field_refs, read_fields_record
from smartem_lib.store.raw import RawStore
from smartem_lib.train.adapt import adapt
from smartem_lib.train.chain import ADAPTED_FOLDER
from smartem_lib.train.corpus import Corpus, from_fields

_DECIDING_KEYS = {"decision": "decision_model", "borders": "review_model", "gain": "gain_model"}


def fields_corpus(raw: RawStore, membranes: str, labels: Path | None) -> Corpus:
    record, model_nm = (
        read_fields_record(raw, membranes),
        read_card(starter_path("borders")).pixel_nm,
    )
    return from_fields(
        field_refs(raw, record), labels, record.pixel_nm, model_nm, partly_annotated=True
    )


def adapt_into(
    folder: Path, corpus: Corpus, minutes: float, watershed: Watershed, threads: int
) -> dict[str, dict[str, str]]:
    """Returns the settings that name the models which have proved better, if any have."""
    out, files = folder / ADAPTED_FOLDER, {}
    found = adapt(corpus, out / "candidates", minutes, watershed, threads)
    for name, path in found.taken.items():
        # The config may name an earlier one, and scans may have been decided by it.
        with new_output(file := unused_name(out / f"{name}.safetensors")) as partial:
            shutil.copyfile(path, partial)
        files[name] = f"{ADAPTED_FOLDER}/{file.name}"
    settings = _settings(folder, files)
    keys = [
        f"{group}.{key}: {file}" for group, own in settings.items() for key, file in own.items()
    ]
    verdict = "The adapted models are not better than the starter, so the config is unchanged."
    if keys:
        verdict = f"The adapted models are better. These settings use them: {', '.join(keys)}."
    write_adaptation_page(
        out / "report.html", verdict, found.scores, found.has_labels, found.scan, found.segments
    )
    note("%s See %s.", verdict, out / "report.html")
    return settings if keys else {}


def _settings(folder: Path, files: Mapping[str, str]) -> dict[str, dict[str, str]]:
    values = {"borders": {"model": files["borders"]}} if "borders" in files else {}
    policy = (
        read_config(config_path(folder)).imaging.policy if config_path(folder).exists() else "gain"
    )
    keys = {"gain": _DECIDING_KEYS, "errnet": {"decision": "decision_model"}}.get(policy, {})
    deciding = {key: files[name] for name, key in keys.items() if name in files}
    if deciding and holds_scans(folder):
        log.warning(
            "raw/ holds scans, so the models that decide rescans stay as they are. In a new "
            "project, set these under imaging: %s.",
            ", ".join(f"{key}: {file}" for key, file in deciding.items()),
        )
        return values
    return values | {"imaging": deciding}
