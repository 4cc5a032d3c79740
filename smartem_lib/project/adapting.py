"""Adapting the models for a folder: its model files, their page, and its config."""

from collections.abc import Collection
from pathlib import Path

from smartem_lib.config.analysis import Watershed
from smartem_lib.config.read import read_config
from smartem_lib.core.files import write_bytes
from smartem_lib.core.progress import log, note
from smartem_lib.nets.model_file import read_card, starter_path
from smartem_lib.project.folder import config_path
from smartem_lib.project.settings_file import holds_scans, write_settings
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
) -> list[str]:
    """Returns the names of the models that were taken."""
    out = folder / ADAPTED_FOLDER
    # Models that the config may name already are replaced only by ones that pass the check.
    found = adapt(corpus, out / "candidates", minutes, watershed, threads)
    for name, path in found.taken.items():
        write_bytes(out / f"{name}.safetensors", path.read_bytes())
    if found.taken:
        path = write_settings(folder, _settings(folder, found.taken))
        verdict = (
            f"The adapted models are better, so {path.name} now names: {', '.join(found.taken)}."
        )
    else:
        verdict = "The adapted models are not better than the starter, so the config is unchanged."
    write_adaptation_page(
        out / "report.html", verdict, found.scores, found.has_labels, found.scan, found.segments
    )
    note("%s See %s.", verdict, out / "report.html")
    return list(found.taken)


def _settings(folder: Path, taken: Collection[str]) -> dict[str, dict[str, str]]:
    files = {name: f"{ADAPTED_FOLDER}/{name}.safetensors" for name in taken}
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
