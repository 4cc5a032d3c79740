"""Stripes, the measurement of the microscope, and the dwell that follows from it."""

import json

import cv2
import numpy as np
import pytest
import tifffile

from benchmarks.common import edit_config, make_project
from smartem_lib import SmartEMError, segment_image
from smartem_lib.acquire.booking import Booking
from smartem_lib.acquire.fields import registered
from smartem_lib.acquire.noise import NoiseCurve
from smartem_lib.acquire.quality import is_sharp_to_its_corners
from smartem_lib.config.imaging import Imaging
from smartem_lib.core.stripes import parted_from_stripes, without_stripes
from smartem_lib.operate.acquisition import acquire
from smartem_lib.project.folder import Project
from smartem_lib.readers.images import list_pages
from smartem_lib.simulate.noise import add_noise
from smartem_lib.store.tile_file import read_tile
from smartem_lib.train.patterns import smooth_field

DWELLS_NS = (25, 75, 175, 400, 1000)


def stripes(shape, rng, along=0.2):
    """Their phase wanders from line to line, as a real detector's does."""
    phases = np.cumsum(rng.normal(0.3, 0.15, (shape[0], 1)), axis=0)
    return (np.sqrt(2) * np.sin(phases + 2 * np.pi * along * np.arange(shape[1]))).astype(
        np.float32
    )


@pytest.mark.parametrize("along", [0.1, -0.2, 0.41])
def test_stripes_are_taken_out_of_a_scan_and_of_a_rescan(tissue, along):
    rng = np.random.default_rng(0)
    scan = add_noise(tissue.image, 200, rng)
    striped = scan + 25 * stripes(scan.shape, rng, along)
    clean, (wave, *_) = parted_from_stripes(striped)
    assert abs(wave.along) == pytest.approx(abs(along), abs=0.002)
    assert (clean - scan).std() < 5
    mask = smooth_field(scan.shape, 6, rng) > 1
    assert (without_stripes(striped * mask, mask) - scan)[mask].std() < 8


def test_an_image_without_stripes_keeps_every_value(tissue):
    rng, banded = np.random.default_rng(0), tissue.image.copy()
    banded[:200, :200] += 40 * stripes((200, 200), rng)  # As myelin is, in one place.
    kinds = ("white", "signal", "correlated")
    for image in (
        tissue.image,
        banded,
        np.zeros((300, 300)),
        *(add_noise(tissue.image, 50, rng, k) for k in kinds),
    ):
        assert np.array_equal(without_stripes(image), image.astype(np.float32))


def test_real_tissue_has_no_stripes_and_a_real_detectors_do_no_harm(shared):
    for source in ("mouse-cortex/tune/images", "fly-vnc/images", "hippocampus-fibsem/stack/images"):
        assert not any(parted_from_stripes(page.read())[1] for page in list_pages(shared / source))
    image = list_pages(shared / "mouse-cortex/tune/images")[0].read()[:512, :512]
    noise = cv2.imread(str(shared / "detector-noise/hr_1000V_1000ns.png"), -1).astype(np.float32)
    counts = [segment_image(image + size * noise / noise.std(), 6).max() for size in (0, 46)]
    assert int(counts[1]) == pytest.approx(int(counts[0]), rel=0.25)


def test_noise_is_measured_whatever_its_law_and_the_gain_of_each_scan(tissue):
    rng = np.random.default_rng(0)
    scans = [
        (ns, gain * add_noise(tissue.image, ns, rng, floor=20) + ns)
        for gain, ns in enumerate(DWELLS_NS, 1)
    ]
    curve = NoiseCurve.of(scans, 6)
    ratios = np.divide(curve.noise, np.hypot(400 / np.sqrt(DWELLS_NS), 20))
    assert ratios == pytest.approx([ratios.mean()] * 5, rel=0.1)
    assert ratios.mean() == pytest.approx(1, abs=0.3)
    faded = add_noise(tissue.image / 2, 175, rng, floor=20)
    assert curve.in_scan(faded, 175) == pytest.approx(2 * curve.at(175), rel=0.15)
    sloped = [(ns, add_noise(tissue.image, ns, rng, slope=0.6)) for ns in DWELLS_NS]
    assert NoiseCurve.of(sloped, 6).slope == pytest.approx(0.6, abs=0.2)


def test_a_frame_with_a_soft_corner_is_not_sharp(tissue):
    image, rng = np.tile(tissue.image, (2, 2)), np.random.default_rng(0)
    assert is_sharp_to_its_corners(add_noise(image, 200, rng), 6)
    image[-300:, -300:] = cv2.GaussianBlur(image[-300:, -300:], (0, 0), 4)
    assert not is_sharp_to_its_corners(add_noise(image, 200, rng), 6)


def measured_project(folder, sections=2, **simulator):
    imaging = {"tile_width_px": 384, "tile_height_px": 384, "pixel_nm": 6, "scan_dwell_ns": "auto"}
    return make_project(
        folder,
        {
            "wafer": {"sections": sections, "grid": "1x2"},
            "imaging": imaging,
            "simulator": simulator,
        },
    )


def dwells_of(project):
    """For each tile, that of each of its scans."""
    scans = map(read_tile, sorted(project.raw.glob("s*/*.tif")))
    return [[own.dwell_ns, *(rescan.dwell_ns for rescan in own.rescans)] for own in scans]


def test_a_noisier_microscope_gets_a_longer_dwell(tmp_path):
    first_ns = []
    for level in (150, 400, 1000):
        acquire(project := measured_project(tmp_path / str(level), 1, noise_level=level))
        first_ns.append(dwells_of(project)[0][0])
    assert 2 * first_ns[0] < first_ns[1] < first_ns[2] / 1.5 < 1000 / 1.5


def test_the_dwell_follows_the_contrast_and_a_resumed_run_goes_on_alike(tmp_path):
    whole, resumed = (
        measured_project(tmp_path / n, 3, noise_level=150, contrast_halves_after=1) for n in "ab"
    )
    acquire(whole)
    first, _, fallen_short, *_, last = dwells_of(whole)
    assert (len(first), len(fallen_short)) == (1, 2)
    assert last[0] > 3 * first[0]
    while acquire(resumed, booking=Booking(55)):
        pass
    assert resumed.raw_store.read_choice() == whole.raw_store.read_choice()
    assert dwells_of(resumed) == dwells_of(whole)


def test_the_dwell_is_shortened_again_and_the_dose_has_a_limit(tmp_path, monkeypatch):
    from smartem_lib.simulate.simulator import Simulator

    monkeypatch.setattr(
        Simulator, "_drift", lambda self, _: (0.3 if self._mosaic.index == 1 else 1, 0)
    )
    acquire(project := measured_project(tmp_path, 7, noise_level=200))
    dwells = dwells_of(project)
    assert dwells[3][0] > 2 * dwells[0][0]
    assert dwells[-1][0] <= 1.35 * dwells[0][0]
    assert max(map(sum, dwells)) <= 1000


def test_a_much_longer_wafer_is_imaged_only_once_it_is_accepted(tmp_path, smartem, monkeypatch):
    from smartem_lib.simulate.simulator import Simulator

    project = measured_project(tmp_path / "wafer")
    assert not json.loads(smartem("plan", project.root, "--json"))["is_measured"]

    def slowly(self, position):
        self.ledger.wall_seconds += 100
        self._arrive(position)

    monkeypatch.setattr(Simulator, "move_to", slowly)
    for _ in range(2):
        assert "--yes" in smartem("acquire", project.root, fails=True)
        assert not dwells_of(project)
    plan = json.loads(smartem("plan", project.root, "--json"))
    assert (plan["is_measured"], plan["wall_seconds"] > 200) == (True, True)
    assert "4 tiles imaged" in smartem("acquire", project.root, "--yes")


def test_a_dwell_that_is_set_is_obeyed(tmp_path):
    project = measured_project(tmp_path, noise_level=1000)
    edit_config(project.root, imaging={"scan_dwell_ns": 300})
    acquire(project := Project.open(project.root))
    assert dwells_of(project) == [[300]] * 4
    assert project.raw_store.read_choice() is None
    with pytest.raises(ValueError, match="rescan_rate needs a number in scan_dwell_ns"):
        Imaging(scan_dwell_ns="auto", rescan_rate=0.1)


def test_played_back_stripes_stay_in_raw_and_the_doctor_names_them(tmp_path, smartem):
    rng, frames = np.random.default_rng(0), tmp_path / "frames"
    frames.mkdir()
    tifffile.imwrite(
        frames / "blank.tif", stripes((512, 512), rng) + rng.standard_normal((512, 512), np.float32)
    )
    project = measured_project(tmp_path / "wafer", 1, noise_frames=str(frames))
    with pytest.raises(SmartEMError, match="its dwell in its name"):
        acquire(project)
    (frames / "blank.tif").rename(frames / "blank_500ns.tif")
    assert "The scans have stripes, 4.9 px apart" in smartem("doctor", project.root)
    assert "measured by `smartem doctor`" in smartem("plan", project.root)
    acquire(project)
    scans = read_tile(next(project.raw.glob("s*/*.tif")))
    assert parted_from_stripes(scans.scan)[1]
    assert not parted_from_stripes(scans.fuse().image)[1]


def test_the_scans_of_a_noisy_field_are_registered_to_the_pixel(tissue):
    rng, smooth = np.random.default_rng(0), cv2.resize(tissue.image[:320, :320], (640, 640))
    for drift in ((0, 0), (3, -1), (-7, 12)):
        moved = np.roll(smooth, np.negative(drift), (0, 1))
        frames = [(25, add_noise(moved, 25, rng)), (1000, add_noise(smooth, 1000, rng, floor=30))]
        assert registered(frames, "field").rescans[0].offset_px == drift
