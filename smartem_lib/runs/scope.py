"""Which mosaics a run covers, which of them each stage takes, and their batches."""

from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterable, Sequence
from functools import cached_property
from heapq import nsmallest
from operator import itemgetter
from pathlib import Path
from typing import Any

from smartem_lib.config.analysis import MATCH_DEPTH
from smartem_lib.config.regions import OVERVIEW
from smartem_lib.config.series import MOST_SPOILED
from smartem_lib.core.errors import SmartEMError
from smartem_lib.nets.model_file import read_card
from smartem_lib.project.plan import Plan
from smartem_lib.store.raw import MosaicEntry

_CONTEXT_PLANES = 2


class Scope:
    """Mosaics are grouped into batches, and a stage runs one job for each batch.

    A large mosaic is a batch of its own. Small ones share, because starting a job takes seconds.
    """

    def __init__(
        self, plan: Plan, may_image: bool = False, finished: Collection[int] | None = None
    ) -> None:
        """Unless it `may_image`, the work covers the `finished` mosaics, or those whole in raw/."""
        project, described = plan.project, plan.acquisition
        self.plan = plan
        self.project, self._raw, self._section_of = project, project.raw_store, plan.section_of
        self.may_image = may_image and bool(plan.mosaics)
        entries, self._entries = described.sections, plan.entries
        self._has_regions = bool(described.overview_nm)
        self.imaged_z = dict(zip(self._entries, described.planes, strict=True))
        """The planes before `series.order` and `series.repeats` apply."""
        self._series = project.config.series
        self.found_order = project.ledger.read_order()
        """Of the sections that the rule `check_order` has moved."""
        if self._series.applies("order") and not self._series.order:
            found = tuple(name for name in self.found_order if name in self._entries)
            self._series = self._series.model_copy(update={"order": found})
        self._planned_z = self._in_order(self.imaged_z)
        self.absent_tiles: list[Path] = []
        self.unimaged = 0
        self.finished = self._survey(entries) if finished is None else finished
        whole = {entries[n].name for n in self.finished}
        self.z = {name: z for name, z in self._planned_z.items() if name in whole}
        self.unfinished = len(entries) - len(self.z)
        bad = [*project.config.align.bad_sections, *self._series.repeats]
        self._good = {name for name in self.z if not {name, self._section_of(name)} & set(bad)}
        self.all_reference = [n for n in self.z if n in self._good and not self._is_region(n)]
        self._rank = {name: rank for rank, name in enumerate(self.all_reference)}
        self.all_usable = [n for n in self.z if n in self._good and not self._is_overview(n)]
        self._mosaics_at: dict[int, list[str]] = {}
        for name in self.all_usable:
            self._mosaics_at.setdefault(self.z[name], []).append(name)
        self._planes = sorted(self._mosaics_at)
        self._batches: dict[str, list[str]] = {}
        self._cards = {name: read_card(*model) for name, model in project.models().items()}
        steps = {1, *(card.section_step for card in self._cards.values())}
        self._batch_of = {step: self._form_batches(step) for step in steps}

    def _in_order(self, planes: dict[str, int]) -> dict[str, int]:
        """By rising plane. A repeat shares the plane before it, and is not analysed."""
        if not (self._series.order or self._series.repeats):
            return planes
        by_name = {self._section_of(name): z for name, z in planes.items()} | planes
        listed = [by_name[name] for name in self._series.order]
        moved = dict(zip(listed, sorted(listed), strict=True))
        gone = sorted(moved.get(by_name[name], by_name[name]) for name in self._series.repeats)
        planes = {name: moved.get(z, z) for name, z in planes.items()}
        planes = {name: max(z - bisect_right(gone, z), 0) for name, z in planes.items()}
        return dict(sorted(planes.items(), key=itemgetter(1)))

    def _survey(self, entries: Sequence[MosaicEntry]) -> list[int]:
        covered = []
        for number, entry in enumerate(entries):
            if self._raw.is_finished(entry):
                covered.append(number)
            elif absent := self._raw.absent_tiles(entry):
                self.absent_tiles += absent
            elif self.may_image:
                covered.append(number)
            else:
                self.unimaged += 1
        return covered

    def _is_overview(self, name: str) -> bool:
        return self._entries[name].region == OVERVIEW

    def _is_region(self, name: str) -> bool:
        return self._entries[name].region not in (None, OVERVIEW)

    def _require_mosaics(self) -> None:
        if not self.z:
            raise SmartEMError(
                f"{self.project.raw}: holds no finished section, and this run images none. "
                "Run the target `acquire`, or copy raw/ from the microscope's computer."
            )
        if not self.all_usable:
            raise SmartEMError("config.yaml: align.bad_sections leaves no section to analyse.")
        if not self.all_reference:
            raise SmartEMError(f"{self.project.raw}: holds no usable overview to place regions in.")
        if self.project.config.align.root and not self.root:
            raise SmartEMError(
                "config.yaml: align.root names a section that is bad, or not imaged yet. "
                "Choose another."
            )

    def _form_batches(self, step: int) -> dict[str, str]:
        """Each mosaic's batch. None ends within a group of `step` planes, and its name says so."""
        batch, pixels, last_z, batch_of = "", 0, -1, {}
        for entry, z in ((self._entries[name], z) for name, z in self._planned_z.items()):
            is_full = pixels + entry.pixels > self.batch_px and z // step != last_z // step
            if not batch or is_full:
                batch, pixels = f"z{z:04d}" + f"x{step}" * (step > 1), 0
            pixels, last_z = pixels + entry.pixels, z
            if entry.name in self.z:
                self._batches.setdefault(batch, []).append(entry.name)
                batch_of[entry.name] = batch
        return batch_of

    @property
    def batch_px(self) -> float:
        return self.project.config.compute.batch_megapixels * 1e6

    def mosaics(self, batch: str | None = None) -> list[str]:
        """Those of a batch, or all. A run that has none to work on is refused here."""
        self._require_mosaics()
        if batch and batch not in self._batches:
            raise SmartEMError(
                f"{self.project.raw}: holds no finished section of batch {batch}. Run the target "
                "`acquire` first."
            )
        return self._batches[batch] if batch else list(self.z)

    def entries(self, batch: str | None = None) -> list[MosaicEntry]:
        return [self._entries[name] for name in self.mosaics(batch)]

    def fine(self, batch: str | None = None) -> list[str]:
        """All but the overviews."""
        return [name for name in self.mosaics(batch) if not self._is_overview(name)]

    def usable(self, batch: str | None = None) -> list[str]:
        """The fine ones that are not bad."""
        return [name for name in self.fine(batch) if name in self._good]

    def reference(self, batch: str | None = None) -> list[str]:
        """Those that are aligned to each other: the overviews, or else the usable sections."""
        return [name for name in self.mosaics(batch) if name in self._rank]

    @cached_property
    def root(self) -> str | None:
        if wanted := self.project.config.align.root:
            return next((n for n in self.all_reference if wanted in (n, self._section_of(n))), None)
        has_default = self._has_regions and self.all_reference
        return self.all_reference[len(self.all_reference) // 2] if has_default else None

    @property
    def _match_depth(self) -> int:
        return MOST_SPOILED + 2 if self._series.applies("spoiled") else MATCH_DEPTH

    def sides(self, batch: str) -> dict[str, list[list[str]]]:
        """For each reference section of the batch, those before it and those after it."""
        names, reach = self.all_reference, self._match_depth
        return {
            name: [names[max(rank - reach, 0) : rank], names[rank + 1 : rank + 1 + reach]]
            for name, rank in ((name, self._rank[name]) for name in self.reference(batch))
        }

    def with_sides(self, batch: str) -> list[str]:
        return [name for own, (a, b) in self.sides(batch).items() for name in (*a, own, *b)]

    def partners(self, batch: str) -> dict[str, list[str]]:
        """For each reference section of the batch, the next ones toward the root."""
        root = self._rank[self.root] if self.root else 0
        return {
            name: [
                self.all_reference[k]
                for k in range(root, rank, 1 if rank > root else -1)[::-1][: self._match_depth]
            ]
            for name, rank in ((name, self._rank[name]) for name in self.reference(batch))
        }

    def nearest_overviews(self, batch: str) -> dict[str, list[str]]:
        """For each usable region of the batch."""

        def nearest(z: int) -> list[str]:
            return nsmallest(MATCH_DEPTH, self.all_reference, lambda other: abs(self.z[other] - z))

        return {name: nearest(self.z[name]) for name in self.usable(batch)}

    def planes(self, batch: str | None = None) -> list[int]:
        """The z of the usable sections."""
        return list(dict.fromkeys(self.z[name] for name in self.usable(batch)))

    def bad_planes(self) -> list[int]:
        return sorted({self.z[name] for name in self.fine() if name not in self._good})

    def context(self, batch: str) -> list[int]:
        """The planes of the batch, and those around them that a 3D network sees."""
        own = self.planes(batch)
        if not own:
            return []
        first, last = (bisect_left(self._planes, z) for z in (own[0], own[-1]))
        return self._planes[max(first - self._reach, 0) : last + self._reach + 1]

    @cached_property
    def _reach(self) -> int:
        cards = self._cards.values()
        reach = max(_CONTEXT_PLANES, *(abs(z) for card in cards for z in card.sections))
        return reach + MOST_SPOILED * self._series.applies("spoiled")

    def nearby(self, batch: str) -> list[str]:
        """The usable mosaics in the planes of `context`."""
        return [name for z in self.context(batch) for name in self._mosaics_at[z]]

    def with_partners(self, batch: str) -> list[str]:
        return [name for own, others in self.partners(batch).items() for name in (own, *others)]

    def overviews_near(self, batch: str) -> list[str]:
        return [name for names in self.nearest_overviews(batch).values() for name in names]

    def depth(self) -> int:
        return max(self.z[name] for name in (*self.reference(), *self.usable())) + 1

    def select(self, names: Iterable[str]) -> dict[str, Any]:
        """The fields of `Mosaics`, for these."""
        looks = self.project.config.model_dump(mode="json", include={"membranes", "not_tissue"})
        return {"raw": "raw", "z": {name: self.z[name] for name in names}} | looks

    def planes_by_batch(self, names: Iterable[str], model: str = "") -> dict[str, list[int]]:
        planes: dict[str, list[int]] = {}
        for name in names:
            planes.setdefault(self._batches_for(model)[name], []).append(self.z[name])
        return planes

    def batches(self, mosaics: Iterable[str], model: str = "") -> list[str]:
        """Those of the rule that runs this model, or the usual ones."""
        return list(dict.fromkeys(map(self._batches_for(model).__getitem__, mosaics)))

    def every_batch(self, mosaics: Collection[str]) -> set[str]:
        return {batch_of[name] for batch_of in self._batch_of.values() for name in mosaics}

    def _batches_for(self, model: str) -> dict[str, str]:
        """A 3D network answers for several sections at once, so one job must hold them."""
        return self._batch_of[self._cards[model].section_step if model in self._cards else 1]
