"""The stage that links each section to one nearer the root."""

from itertools import product

import numpy as np

from smartem_lib.core.progress import log
from smartem_lib.pipeline.job import Job
from smartem_lib.register.montage import Montage, overview_binning
from smartem_lib.register.pair import Matches, PairMatcher, pooled
from smartem_lib.register.thumbnail import Overview, read_fold_mask
from smartem_lib.store.arrays import save_arrays
from smartem_lib.store.raw import SectionRecord
from smartem_lib.store.volume import Volume

_MIN_SPACING_PX = 24


def match_stage(job: Job) -> None:
    """If its neighbour cannot be matched, the ones beyond that are tried."""
    for section in job.sections:
        partner, matches = "", pooled([])
        for name in job.params["partners"][section.name]:
            matches = _match_sections(job, job.section(name), section)
            if len(matches.first):
                partner = name
                break
            log.warning("%s: no match with %s.", section.name, name)
        save_arrays(
            job.project.work(section.name, "match.npz.zst"),
            partner=np.array(partner),
            **matches._asdict(),
        )


def _match_sections(job: Job, *sections: SectionRecord) -> Matches:
    """Matches in the two section frames."""
    pieces, to_section = [], []
    for section in sections:
        montage = Montage.load(job.project, section)
        overview = Overview(Volume(job.project.work(section.name, "overview.ome.zarr")))
        pieces.append(list(overview.pieces(read_fold_mask(job.project, section.name, montage.box))))
        to_section.append(montage.picture_to_section(overview_binning(job, section)))
    settings, label = job.config.align, f"match {sections[1].name}"
    spacing_px = max(round(settings.mesh_nm / overview.volume.voxel_nm[1]), _MIN_SPACING_PX)
    found = pooled(
        [
            PairMatcher(first, second, spacing_px, settings.min_confidence).match(
                job.workers, label
            )
            for first, second in product(*pieces)
        ]
    )
    return Matches(to_section[0](found.first), to_section[1](found.second), found.confidence)
