import numpy as np
import pytest
import torch

from smartem_lib.nets.borders import image_planes
from smartem_lib.nets.model import Model, sigmoid
from smartem_lib.nets.model_file import read_card, starter_path
from smartem_lib.nets.torch_io import load_network, save_network
from smartem_lib.simulate.noise import add_noise
from smartem_lib.train.optimiser import orthogonalised


@pytest.mark.parametrize("shape", [(16, 144), (40, 9)])
def test_muon_keeps_the_directions_of_a_gradient_and_evens_their_sizes(shape):
    matrix = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    sizes = left.T @ orthogonalised(matrix) @ right.T
    assert torch.allclose(sizes, torch.diag(sizes.diag()), atol=1e-3)
    assert 0.6 < sizes.diag().min() <= sizes.diag().max() < 1.25


@pytest.mark.parametrize("name", ["borders", "decision"])
def test_the_starters_answer_alike_in_integers_and_in_floats(tmp_path, tissue, name):
    path = starter_path(name)
    save_network(tmp_path / "floats.safetensors", load_network(path), read_card(path))
    rounded, exact = Model(path, "borders"), Model(tmp_path / "floats.safetensors", "borders")
    assert (rounded.card.has_int8, exact.card.has_int8) == (True, False)
    planes = image_planes(exact, add_noise(tissue.image, 50, np.random.default_rng(0)), None, 6)
    assert 0 < np.abs(sigmoid(rounded(planes)) - sigmoid(exact(planes))).mean() < 0.01
