"""The energy variance, and the extrapolation to zero variance."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import InputError
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.observables.energy import energy
from nosd_torch.observables.evaluator import evaluator
from nosd_torch.observables.residual import residual_squares


@torch.no_grad()
def variance(psi: SlaterSum, ham: Hamiltonian) -> float:
    """<H^2> - <H>^2 in hartree squared."""
    return max(0.0, float(residual_squares(psi, evaluator(psi, ham), float(energy(psi, ham)))))


class Extrapolation(NamedTuple):
    """An estimate of the exact energy. It is not variational, and may lie on either side."""

    energy: float
    uncertainty: float

    def __str__(self) -> str:
        return f"{self.energy:.6f} +- {self.uncertainty:.6f} Ha (extrapolated, not variational)"


def extrapolate(energies: Sequence[float], variances: Sequence[float]) -> Extrapolation:
    """Fit a line through three or more states of one system, and follow it to zero variance.

    The uncertainty joins the standard error of the intercept with a fifth of the distance from the
    best state, which stands for the curvature that a line cannot see.
    """
    x, y = np.asarray(variances, dtype=float), np.asarray(energies, dtype=float)
    if x.shape != y.shape or not np.isfinite(x + y).all() or len(np.unique(x.round(12))) < 3:
        raise InputError(
            "Extrapolation needs the energies and variances of at least three different states. "
            "Run more sizes."
        )
    (slope, intercept), covariance = np.polyfit(x, y, 1, cov=True)
    if slope <= 0:
        raise InputError(
            "The energy does not fall with the variance, so there is no line to follow. Converge "
            "the states further."
        )
    return Extrapolation(
        float(intercept), math.hypot(math.sqrt(covariance[1, 1]), (y.min() - intercept) / 5)
    )
