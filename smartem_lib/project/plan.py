"""What a project is to image and analyse, checked before anything runs."""

from functools import cached_property
from pathlib import Path
from typing import Any

from smartem_lib.config.regions import mosaic_name
from smartem_lib.config.series import Series
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import content_digest
from smartem_lib.project.folder import Project
from smartem_lib.project.preflight import check_inputs, describe_acquisition
from smartem_lib.readers.edits import read_edits
from smartem_lib.readers.images import list_pages
from smartem_lib.store.given import given_inventory
from smartem_lib.store.raw import AcquisitionRecord


class Plan:
    def __init__(self, project: Project) -> None:
        self.project, self.mosaics = project, check_inputs(project)
        self.acquisition = (
            describe_acquisition(project, self.mosaics)
            if self.mosaics
            else project.raw_store.read_acquisition() or AcquisitionRecord(settings={}, sections=[])
        )
        self.entries = {entry.name: entry for entry in self.acquisition.sections}
        self._files: dict[str, dict[str, str]] = {}
        self._check_section_names()
        self._refuse_idle_settings()
        known = project.config.proofreading
        self.edit_count = len(read_edits(project.path(known.edits))) if known.edits else 0
        self.file(known.skeletons)

    @property
    def corrections(self) -> list[str]:
        """Those of `series` that apply. Masking moves no voxel, but would blank a lab's labels."""
        given, wanted = self.acquisition.given, self.project.config.series.corrections
        if given is None:
            return list(wanted)
        return [name for name in wanted if name == "spoiled" and "segmentation" not in given]

    def section_of(self, mosaic: str) -> str:
        return mosaic.removesuffix(mosaic_name("", self.entries[mosaic].region or "/"))

    def _check_section_names(self) -> None:
        config = self.project.config
        named = {"align.bad_sections": list(config.align.bad_sections)}
        for key in ("except_in", "order", "repeats"):
            named[f"series.{key}"] = list(getattr(config.series, key))
        for key, folder in (
            ("align.fold_masks", config.align.fold_masks),
            ("series.sound_masks", config.series.sound_masks),
            ("restore.defect_masks", config.restore.defect_masks),
        ):
            named[key] = [p.name for p in list_pages(self.project.path(folder))] if folder else []
        named["align.root"] = [config.align.root] if config.align.root else []
        known = {*self.entries, *map(self.section_of, self.entries)}
        for key, names in named.items():
            if unknown := set(names) - known:
                raise SmartEMError(
                    f"config.yaml: {key} names '{min(unknown)}', which is no section. "
                    "Use the names of the folders in raw/."
                )

    def _refuse_idle_settings(self) -> None:
        """Those of the stages that an aligned stack does without."""
        if (given := self.acquisition.given) is None:
            return
        idle = {"stitch": set[str](), "align": {"bad_sections"}, "series": {"corrections"}}
        if self.corrections:
            idle["align"] |= {"pixel_nm", "mesh_nm", "min_confidence"}
            idle["series"] |= {"except_in", "sound_masks"}
        if (wanted := self.project.config.series.corrections) not in (
            Series().corrections,
            tuple(self.corrections),
        ):
            raise SmartEMError(
                f"config.yaml: series.corrections has {list(wanted)}, but this aligned stack can "
                f"get only {self.corrections}. Leave it out."
            )
        if "segmentation" in given:
            idle |= {"watershed": set(), "agglomerate": {"method", "model"}}
        if "borders" in given:
            idle["borders"] = set()
        for group, in_use in idle.items():
            settings = getattr(self.project.config, group)
            if keys := settings.model_dump(exclude_defaults=True, exclude=in_use):
                raise SmartEMError(
                    f"config.yaml: {group}.{min(keys)} has no effect, because that stage's result "
                    "came in with the aligned stack. Leave it out."
                )

    @cached_property
    def given(self) -> dict[str, Any]:
        """What came in with an aligned stack, each by its inventory as `file` gives that."""
        names = self.acquisition.given or ()
        return {name: self.file(given_inventory(Path("raw"), name).as_posix()) for name in names}

    def file(self, configured: str | None) -> dict[str, str] | None:
        """A file or folder that a setting may name, with a digest of what it holds."""
        if not configured:
            return None
        if configured not in self._files:
            if not (path := self.project.path(configured)).exists():
                raise SmartEMError(f"{path}: does not exist. Correct the path in config.yaml.")
            self._files[configured] = {"file": configured, "sha256": content_digest(path)}
        return self._files[configured]

    @cached_property
    def models(self) -> dict[str, Any]:
        """Those in use, by name, each as `file` gives it."""
        root, files = self.project.root, {}
        for name, (path, _) in self.project.models().items():
            is_own = path.is_relative_to(root)
            files[name] = self.file(str(path.relative_to(root) if is_own else path))
        return files

    def model(self, name: str) -> Any:
        if name not in self.models:
            raise SmartEMError(
                f"config.yaml: this target needs the {name} model, whose stage is switched off. "
                "Switch it on, or ask for another target."
            )
        return self.models[name]
