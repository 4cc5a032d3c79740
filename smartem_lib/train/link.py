"""Training one model of the chain on the calibration fields."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from smartem_lib.config.analysis import Watershed
from smartem_lib.nets.model_file import starter_path
from smartem_lib.store.fields import field_refs, read_fields_record
from smartem_lib.store.raw import RawStore
from smartem_lib.train.corpus import from_fields
from smartem_lib.train.models import Order, model_pixel_nm, train_model


def train_link(
    raw: RawStore,
    membranes: str,
    link: Mapping[str, Any],
    earlier: Sequence[Path],
    out: Path,
    threads: int,
) -> None:
    """`link` has what `link_settings` gives, and the user's files. It learns from `earlier`."""
    torch.set_num_threads(threads)
    record, needs = read_fields_record(raw, membranes), {path.stem: path for path in earlier}
    teacher, error_examples = link["teacher"], link["error_examples"]
    order = Order(
        link["kind"],
        out,
        link["steps"],
        start_from=starter_path(link["kind"]) if link["from_starter"] else None,
        teacher=needs.get("fusedem2b")
        or needs.get("slowem2b")
        or teacher
        or starter_path("borders"),
        decision=needs.get("decision", starter_path("decision")),
        dwells=link["dwells"],
        clahe=link["clahe"],
        examples=link["examples"],
        error_examples=(error_examples, record.pixel_nm) if error_examples else None,
        watershed=Watershed(**link["watershed"]),
        seed=link["seed"],
    )
    fields, model_nm = field_refs(raw, record), model_pixel_nm(order, record.pixel_nm)
    train_model(order, from_fields(fields, link["annotations"], record.pixel_nm, model_nm))
