import numpy as np
import pytest
import torch

from smartem_lib.nets.borders import image_planes
from smartem_lib.nets.model import Model, sigmoid
from smartem_lib.nets.model_file import read_card, starter_path
from smartem_lib.nets.torch_io import load_network, save_network
from smartem_lib.nets.unet import UNet
from smartem_lib.simulate.noise import add_noise
from smartem_lib.train.growing import grow_into
from smartem_lib.train.loop import Schedule, fit
from smartem_lib.train.objectives import Distillation
from smartem_lib.train.optimiser import orthogonalised


def test_a_grown_network_starts_where_the_small_one_ended():
    small = load_network(starter_path("borders"))
    large = UNet(2, 2, (56, 80, 120, 128, 64), 4, (1, 2, 1, 1, 1)).eval()
    grow_into(large, small)
    planes = torch.randn(1, 2, 64, 128, generator=torch.Generator().manual_seed(0))
    assert torch.allclose(large(planes), small(planes), atol=1e-3)


@pytest.mark.parametrize("shape", [(16, 144), (40, 9)])
def test_muon_keeps_the_directions_of_a_gradient_and_evens_their_sizes(shape):
    matrix = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    sizes = left.T @ orthogonalised(matrix) @ right.T
    assert torch.allclose(sizes, torch.diag(sizes.diag()), atol=1e-3)
    assert 0.6 < sizes.diag().min() <= sizes.diag().max() < 1.25


def test_a_pupil_learns_from_a_teacher_that_stays_as_it_is(tmp_path):
    torch.manual_seed(0)
    pupil, teacher = (UNet(2, 2, (8, 8), 2, 0) for _ in range(2))
    torch.nn.init.constant_(teacher.head[0].bias, 9)
    before = {name: values.clone() for name, values in teacher.state_dict().items()}

    def sample(rng):
        targets = np.zeros((3, 16, 16), np.float32)
        targets[2] = 1
        return rng.standard_normal((2, 16, 16), np.float32), targets

    fit(Distillation(pupil, teacher), sample, Schedule(60, 2, 0.05), tmp_path / "c", averaged=True)
    assert pupil(torch.randn(1, 2, 16, 16)).sigmoid().mean().item() == pytest.approx(0.7, abs=0.05)
    assert all(torch.equal(before[name], values) for name, values in teacher.state_dict().items())


@pytest.mark.parametrize("name", ["borders", "decision"])
def test_the_starters_answer_alike_in_integers_and_in_floats(tmp_path, tissue, name):
    path = starter_path(name)
    save_network(tmp_path / "floats.safetensors", load_network(path), read_card(path))
    rounded, exact = Model(path, "borders"), Model(tmp_path / "floats.safetensors", "borders")
    assert (rounded.card.has_int8, exact.card.has_int8) == (True, False)
    planes = image_planes(exact, add_noise(tissue.image, 50, np.random.default_rng(0)), None, 6)
    assert 0 < np.abs(sigmoid(rounded(planes)) - sigmoid(exact(planes))).mean() < 0.01
