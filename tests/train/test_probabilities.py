import numpy as np
import pytest
import torch

from smartem_lib.nets.unet import UNet
from smartem_lib.train.probabilities import scale_to_probabilities
from smartem_lib.train.scaling import fit_scaling


def test_the_scaling_that_made_the_labels_is_found():
    rng = np.random.default_rng(0)
    logits = rng.normal(0, 4, 100_000)
    is_true = rng.logistic(size=len(logits)) < 0.6 * logits - 2
    assert fit_scaling(logits, is_true, 10) == pytest.approx((0.6, -2), abs=0.05)


def test_a_scaled_network_predicts_as_much_of_a_class_as_there_is():
    def sample(rng):
        return rng.normal(size=(1, 32, 32)).astype(np.float32), rng.random((1, 32, 32)) < 0.05

    torch.manual_seed(0)
    network, rng = UNet(1, 1, (4, 4), 2, 0).eval(), np.random.default_rng(0)
    scale_to_probabilities(network, sample, 50, rng)
    chances = network(torch.from_numpy(sample(rng)[0][None])).sigmoid()
    assert chances.mean().item() == pytest.approx(0.05, abs=0.01)
