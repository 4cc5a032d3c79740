"""Platt scaling: the slope and offset of the logits that make a model's probabilities true."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit


def log_losses(logits: np.ndarray, is_true: np.ndarray) -> np.ndarray:
    return np.asarray(np.logaddexp(0, logits) - is_true * logits)


def fit_scaling(logits: np.ndarray, is_true: np.ndarray, pull: float) -> tuple[float, float]:
    """The `pull` towards no change counts in cases, and keeps a perfect parting finite."""

    def loss_and_gradient(scaling: np.ndarray) -> tuple[float, np.ndarray]:
        scaled, change = scaling[0] * logits + scaling[1], scaling - [1, 0]
        errors = expit(scaled) - is_true
        loss = log_losses(scaled, is_true).sum() + pull * change @ change
        return loss, np.array([errors @ logits, errors.sum()]) + 2 * pull * change

    slope, offset = minimize(loss_and_gradient, [1, 0], jac=True, method="L-BFGS-B").x
    return float(slope), float(offset)
