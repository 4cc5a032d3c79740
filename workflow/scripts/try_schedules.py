from pathlib import Path

from smartem_lib.jobs.job import job
from smartem_lib.config.acquisition import Overheads
from smartem_lib.config.analysis import Watershed
from smartem_lib.config.imaging import Imaging
from smartem_lib.config.learning import Calibration
from smartem_lib.planning.calibrate import CalibrationAims
from smartem_lib.planning.trials import TrialJudge
from smartem_lib.report.calibration import calibrate
from smartem_lib.store.fields import field_refs, read_fields_record
from smartem_lib.store.raw import RawStore

with job(snakemake) as (inputs, outputs, params, workers):
    record = read_fields_record(raw := RawStore(Path("raw").absolute()), params.membranes)
    settings, imaging = Calibration(**params.calibration), Imaging(**params.imaging)
    calibrate(
        outputs.calibration.parent,
        field_refs(raw, record),
        record.pixel_nm,
        CalibrationAims(settings, imaging, Overheads(**params.overheads), params.section_nm),
        TrialJudge(params.borders, Watershed(**params.watershed), Path.cwd()),
        tuple(params.offset_px),
        params.is_simulated,
        workers,
    )
