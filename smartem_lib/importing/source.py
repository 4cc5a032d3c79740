"""The steps of an import, from the source to the new project's config."""

from pathlib import Path
from typing import Any

from smartem_lib.config.model import Config
from smartem_lib.config.read import build_config
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import unused_name
from smartem_lib.core.outputs import refuse_raw
from smartem_lib.core.progress import log
from smartem_lib.importing.copying import copy_into
from smartem_lib.importing.evidence import Images
from smartem_lib.importing.fields import import_fields
from smartem_lib.importing.given import Given, copy_given, survey_given
from smartem_lib.importing.survey import ImportOptions, Survey, survey
from smartem_lib.readers.multidwell import is_multidwell
from smartem_lib.store.raw import RawStore


def import_source(
    request: ImportOptions, folder: Path, cores: int = 1, link: bool = False
) -> Config:
    """Fill `folder`/raw, and return the config for it."""
    _check_folder(request.source, folder)
    if _holds_fields(request):
        return _import_calibration(request, folder, link)
    found = survey(request)
    if found.doubt:
        raise found.doubt
    given, settings = _survey_given(request, found), _settings(found.pixel_nm, found.section_nm)
    corner_nm = next(iter(found.sections.values()))[0].page.header().offset_nm
    if request.aligned and corner_nm and any(corner_nm):
        settings["proofreading"] = {"skeleton_origin_nm": corner_nm[::-1]}
    if request.aligned:
        settings |= {"align": {}, "homogenize": {"enabled": False}}
    if {"segmentation", "mask"} & request.given.keys():
        settings["not_tissue"] = []
    config = build_config(settings, str(request.source))
    if not found.section_nm and len(found.sections) > 1:
        log.warning(
            "Section thickness is taken as %g nm; set wafer.section_nm if not.",
            config.wafer.section_nm,
        )
    source = request.source.resolve()
    home = next(path for path in (source, *source.parents) if path.is_dir())
    raw, names = RawStore(folder / "raw"), list(request.given) if request.aligned else None
    copy_into(raw, found, cores, home if link else None, names)
    for each in given:
        copy_given(each, raw.root, (config.wafer.section_nm, found.pixel_nm))
    log.info("%s %s.", "Linked to" if link else "Imported", found.describe())
    return config


def preview_source(request: ImportOptions, folder: Path) -> None:
    """Say what was understood, and draw one mosaic beside `folder`, which is not made."""
    from smartem_lib.importing.preview import draw_preview

    _check_folder(request.source, folder)
    if _holds_fields(request):
        log.info("%s holds the reference's training fields, and no mosaic to draw.", request.source)
        return
    found = survey(request)
    path = unused_name(folder.absolute().with_name(f"{folder.absolute().name}.preview.png"))
    _survey_given(request, found)
    draw_preview(found, path)
    log.info("Found %s. Nothing was copied.\nOne mosaic is drawn in %s.", found.describe(), path)
    if found.doubt:
        raise found.doubt


def _survey_given(request: ImportOptions, found: Survey) -> list[Given]:
    if not request.given:
        return []
    voxel_nm = found.section_nm or Config().wafer.section_nm, found.pixel_nm
    images = Images([tiles[0].page for tiles in found.sections.values()], voxel_nm)
    return [survey_given(*each, images, request.trust_layout) for each in request.given.items()]


def _check_folder(source: Path, folder: Path) -> None:
    refuse_raw(folder)
    if (folder / "config.yaml").exists():
        raise SmartEMError(f"{folder}: is a project already. Import into a new folder.")
    if folder.resolve().is_relative_to(source.resolve()):
        raise SmartEMError(
            f"{folder}: lies inside the source, which is never changed. Choose a folder outside it."
        )


def _holds_fields(request: ImportOptions) -> bool:
    is_told = request.layout or request.options or request.hints.pattern or request.hints.channel
    return not (is_told or request.aligned) and is_multidwell(request.source)


def _import_calibration(request: ImportOptions, folder: Path, link: bool) -> Config:
    path, hints = request.source, request.hints
    hints.refuse(
        "calibration fields", "overlap", "order", "scan_dwell_ns", "rescan_dwell_ns", "columns"
    )
    if link or request.trust_layout or request.consecutive:
        raise SmartEMError(
            "--link, --trust-layout and --consecutive do not apply to calibration fields. Leave "
            "them out."
        )
    if not hints.pixel_nm:
        raise SmartEMError(f"{path}: the files do not give the pixel size. Pass --pixel-nm.")
    fields = import_fields(path, folder, hints.pixel_nm)
    return build_config(_settings(hints.pixel_nm, hints.section_nm) | fields, str(path))


def _settings(pixel_nm: float, section_nm: float | None) -> dict[str, Any]:
    return {
        "microscope": {"driver": "none"},
        "imaging": {"pixel_nm": pixel_nm},
        "wafer": {"section_nm": section_nm} if section_nm else {},
        "align": {"keep_drift": "auto"},
    }
