import json

import numpy as np
import pytest
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from smartem_lib.core.geometry import Box
from smartem_lib.core.workers import Workers
from smartem_lib.metrics.fidelity import (
    compare_volumes,
    fourier_shell_correlation,
    psnr_db,
    resolution_voxels,
)
from smartem_lib.nets.isovem import IsoVEM
from smartem_lib.nets.model_file import read_card, starter_path
from smartem_lib.readers.images import list_pages
from smartem_lib.restore.axial import Axial
from smartem_lib.restore.isotropic import Reconstructor
from smartem_lib.restore.restorers import inpainting_input
from smartem_lib.restore.source import SourceVolume
from smartem_lib.restore.tiff_stack import load_stack
from smartem_lib.simulate.phantom import Phantom
from smartem_lib.store.volume import Volume
from smartem_lib.train.restoration import TRANSFORMERS


@pytest.fixture(scope="module")
def true():
    """The phantom, turned so that its fibres cross the sections and do not just run through."""
    planes = [Phantom(5, 12).image(z, Box(0, 0, 96, 80)) for z in range(72)]
    return ndimage.gaussian_filter(np.swapaxes(planes, 0, 1), 1).astype(np.uint8)


@pytest.fixture
def stack(true, tmp_path):
    pooled = np.rint(true.reshape(-1, 6, *true.shape[1:]).mean(axis=1)).astype(np.uint8)
    tifffile.imwrite(tmp_path / "in.tif", pooled)
    return pooled


@pytest.fixture
def restored(smartem, tmp_path):
    def run(factor, *arguments, fails=False):
        arguments = [
            tmp_path / "in.tif",
            "--factor",
            factor,
            "--out",
            tmp_path / "out.tif",
            *arguments,
        ]
        for earlier in tmp_path.glob("out.*"):
            earlier.unlink()
        output = smartem("isotropic", *arguments, "--cores", 1, fails=fails)
        return output if fails else tifffile.imread(tmp_path / "out.tif")

    return run


@given(st.floats(1, 12), st.integers(0, 30), st.integers(0, 99))
def test_planes_average_to_their_sections_at_any_factor(factor, first, seed):
    needed, axial = Axial.of_planes(first, first + 50, factor, 100)
    sections = np.random.default_rng(seed).normal(size=(len(needed), 3)).astype(np.float32)
    whole = np.isclose(axial.pooling.sum(axis=1), 1)
    guess = axial.first_guess(sections)
    assert whole.any()
    assert (axial.pooling @ guess)[whole] == pytest.approx(sections[whole], abs=1e-3)
    assert axial.flipped().cubic == pytest.approx(axial.cubic[::-1, ::-1], abs=1e-5)
    inner = (axial.centres > 1.5) & (axial.centres < len(needed) - 1.5)
    assert (axial.cubic @ (np.arange(len(needed)) + 0.5))[inner] == pytest.approx(
        axial.centres[inner]
    )


def test_the_starter_beats_cubic_interpolation_and_keeps_the_measurements(true, stack, restored):
    result = restored(6, "--minutes", 0)
    cubic = ndimage.zoom(stack.astype(float), (6, 1, 1), mode="reflect", grid_mode=True)
    assert psnr_db(result, true, 255) > psnr_db(cubic, true, 255) + 0.5
    assert np.abs(result.reshape(-1, 6, *true.shape[1:]).mean(axis=1) - stack).max() <= 0.6


def test_patches_agree_with_the_whole(stack, tmp_path):
    source = SourceVolume.of(
        load_stack(tmp_path, list_pages(tmp_path / "in.tif"), [], [], 1)[0], False
    )
    results = []
    for patch in (256, 48):
        output = Volume.create(tmp_path / str(patch), (120, *stack.shape[1:]), "uint8", (1, 1), 512)
        Reconstructor(starter_path("isotropic"), source, 7.5, output, None, patch).run(Workers())
        results.append(output.read_planes(range(120), output.box()).astype(float))
    gap = np.abs(results[0] - results[1])
    assert max(gap.mean(axis=axes).max() for axes in ((0, 1), (0, 2), (1, 2))) < 1


def test_an_ensemble_has_its_uncertainty_and_sixteen_bits_stay(stack, restored, tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", stack[:6, :40] * np.uint16(200))
    result = restored(2.5, "--minutes", 0, "--ensemble")
    spread = tifffile.imread(tmp_path / "out.uncertainty.tif")
    assert (result.dtype, result.shape, spread.shape) == (np.uint16, (15, 40, 80), (15, 40, 80))
    assert result.mean() == pytest.approx(200 * stack[:6, :40].mean(), rel=1e-3)
    assert 0 < spread.mean() < 0.1 * result.std()


def test_a_guess_rests_on_the_nearest_measured_sections():
    slab, measured = np.arange(9.0)[:, None, None] * np.ones((1, 1, 3)), np.ones((9, 1, 3), bool)
    measured[5:7, 0, 1] = measured[:4, 0, 2] = False
    planes = inpainting_input(slab, measured)[:5, 0].T
    assert planes.tolist() == [[4, 3, 2, 5, 6], [4, 3, 2, 7, 8], [5, 5, 6, 5, 6]]


def test_inpainting_marks_what_it_makes_up_and_changes_nothing_else(true, restored, tmp_path):
    damaged, masks = true[:40:2].copy(), np.zeros(true[:40:2].shape, np.uint8)
    masks[12, 10:40, 20:50] = 255
    damaged[masks > 0], damaged[16] = 255, 0
    tifffile.imwrite(tmp_path / "in.tif", damaged)
    tifffile.imwrite(tmp_path / "masks.tif", masks)
    result = restored(1, "--lost", 4, 5, "--defects", tmp_path / "masks.tif", "--minutes", 0)
    masks[[4, 5, 16]] = 255
    assert np.array_equal(tifffile.imread(tmp_path / "out.synthesized.tif"), masks)
    assert np.array_equal(result[masks == 0], damaged[masks == 0])
    assert psnr_db(result[masks > 0], true[:40:2][masks > 0], 255) > 27


@pytest.mark.parametrize("network", ["unet", "small-transformer"])
def test_either_network_learns_both_tasks_and_can_be_used_again(stack, restored, tmp_path, network):
    tifffile.imwrite(tmp_path / "in.tif", stack[:7, :32, :40])
    common, models = [2.5, "--lost", 3], tmp_path / "models"
    result = restored(*common, "--network", network, "--minutes", 0.02, "--save-models", models)
    assert read_card(models / "isotropic.safetensors").trained_on.endswith("self-supervised")
    again = ["--model", models / "isotropic.safetensors", "--minutes", 0]
    again += ["--inpainting-model", models / "inpainting.safetensors"]
    assert np.array_equal(restored(*common, *again), result)
    assert (
        np.abs(
            result.reshape(2, 9, -1).mean(axis=(0, 1)) - stack[:7, :32, :40].mean(0).ravel()
        ).mean()
        < 6
    )


def test_the_transformer_has_the_papers_size_and_its_frames_see_each_other():
    paper = IsoVEM(**TRANSFORMERS["paper"], window=(2, 2, 16), shuffle=8)
    assert sum(p.numel() for p in paper.parameters()) == pytest.approx(1.4e6, rel=0.04)
    network = IsoVEM(**TRANSFORMERS["small"], window=(2, 2, 8), shuffle=3)
    torch.nn.init.normal_(network.head.weight)
    clip = torch.randn(1, 16, 4, 16, requires_grad=True)
    rows, filling = network(clip, torch.zeros_like(clip))
    assert (rows.shape, filling.shape) == ((1, 16, 12, 16), clip.shape)
    rows[0, 0].sum().backward()
    # Shifted windows must not wrap the last frame around to the first.
    assert clip.grad[0, 2].any() and not clip.grad[0, -1].any()


def test_the_transformer_gives_the_same_a_few_windows_at_a_time_as_all_at_once(monkeypatch):
    torch.manual_seed(0)
    network = IsoVEM(**TRANSFORMERS["small"], window=(2, 2, 8), shuffle=3)
    torch.nn.init.normal_(network.head.weight)
    clip, results = torch.randn(2, 4, 8, 32), []
    for windows in (5, 10**6):
        monkeypatch.setattr("smartem_lib.nets.isovem._WINDOWS_AT_ONCE", windows)
        results.append(network(clip, torch.zeros_like(clip)))
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("sections", "arguments", "message"),
    [
        (slice(None), [0.5], "must be from 1 to 20"),
        (slice(None), ["nan"], "must be from 1 to 20"),
        (0, [4], "is a 2D image"),
        (slice(2), [4], "only 2 sections"),
        (slice(None), [4, "--lost", 16], "the last section is 15"),
        (slice(None), [4, "--network", "small-transformer", "--minutes", 0], "needs minutes"),
    ],
)
def test_bad_input_is_refused(stack, restored, tmp_path, sections, arguments, message):
    tifffile.imwrite(tmp_path / "in.tif", stack[sections])
    assert message in restored(*arguments, fails=True)
    assert [path.name for path in tmp_path.iterdir()] == ["in.tif"]


def test_an_output_that_will_not_fit_is_refused(stack, restored, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda _: type("Usage", (), {"free": 201_000_000}))
    assert "Free some space" in restored(8, fails=True)


def test_the_workflow_repairs_a_copy_and_marks_it(finished, repaired):
    fused, filled, made_up, thin = (
        Volume(repaired.volume_path(name))
        for name in ("fused", "repaired", "synthesized", "isotropic")
    )
    shares = [np.mean(made_up.read(z)[fused.read(1) > 0] > 0) for z in range(4)]
    assert shares == pytest.approx([0.08, 0, 1, 0], abs=0.02)
    for z in range(4):
        kept = made_up.read(z) == 0
        assert np.array_equal(filled.read(z)[kept], fused.read(z)[kept])
    assert not fused.read(2).any()
    assert np.corrcoef(filled.read(2).ravel(), fused.read(3).ravel())[0, 1] > 0.5
    assert (thin.depth, thin.voxel_nm) == (20, (6, 6))
    mean = thin.read_planes(range(5, 10), thin.box()).mean(axis=0)
    assert np.median(np.abs(mean - fused.read(1))) < 0.5


def test_metrics_agree_with_scikit_image(true):
    noisy = true + np.random.default_rng(0).normal(0, 9, true.shape)
    figures, settings = compare_volumes(noisy, true), {"data_range": 255, "channel_axis": 1}
    assert figures["psnr_db"] == pytest.approx(
        peak_signal_noise_ratio(true * 1.0, noisy, data_range=255)
    )
    assert figures["xz"]["ssim"] == pytest.approx(
        structural_similarity(
            true * 1.0, noisy, gaussian_weights=True, use_sample_covariance=False, **settings
        )
    )
    assert (
        figures["xz"]["ssim"]
        < figures["xz"]["ms_ssim"]
        < compare_volumes(true, true)["xz"]["ms_ssim"]
        == pytest.approx(1)
    )


def test_fsc_finds_the_frequency_beyond_which_volumes_differ():
    a, b = np.fft.fftn(np.random.default_rng(0).normal(size=(2, 64, 64, 64)), axes=(1, 2, 3))
    radius = np.sqrt(sum(axis**2 for axis in np.ix_(*[np.fft.fftfreq(64)] * 3)))
    volumes = (np.fft.ifftn(spectrum).real for spectrum in (a, np.where(radius < 0.2, a, b)))
    assert resolution_voxels(*fourier_shell_correlation(*volumes)) == pytest.approx(5, rel=0.04)


def test_lpips_uses_the_users_weights(true, smartem, tmp_path):
    torch.manual_seed(0)
    layers = {0: (8, 3, 11), 3: (8, 8, 5), 6: (8, 8, 3), 8: (8, 8, 3), 10: (8, 8, 3)}
    backbone = {f"features.{n}.weight": torch.randn(o, i, k, k) for n, (o, i, k) in layers.items()}
    torch.save(
        backbone | {f"features.{n}.bias": torch.zeros(8) for n in layers}, tmp_path / "net.pth"
    )
    torch.save(
        {f"lin{k}.model.1.weight": torch.ones(1, 8, 1, 1) for k in range(5)}, tmp_path / "lin.pth"
    )
    for name, blur in (("true", 0), ("near", 1), ("far", 4)):
        tifffile.imwrite(
            tmp_path / f"{name}.tif", ndimage.gaussian_filter(true[:32, :32, :32], blur)
        )

    def compare(name, *weights, fails=False):
        files = [tmp_path / f"{weight}.pth" for weight in weights]
        return smartem(
            "compare",
            tmp_path / f"{name}.tif",
            tmp_path / "true.tif",
            "--lpips",
            *files,
            fails=fails,
        )

    same, near, far = (
        json.loads(compare(n, "net", "lin"))["xz"]["lpips"] for n in ("true", "near", "far")
    )
    assert 0 == same < near < far
    assert "Give both files" in compare("near", "net", fails=True)
