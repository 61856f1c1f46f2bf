"""Means and error bars of correlated samples."""

import math
from typing import NamedTuple

from torch import Tensor


class Estimate(NamedTuple):
    """A sampled energy, its standard error, the local energy's variance, and the correlation time.

    `tau` is in recorded sweeps, and is 1 for independent samples.
    """

    energy: float
    error: float
    variance: float
    tau: float


def summarise(values: Tensor) -> Estimate:
    """From local energies (sweeps, walkers).

    Walkers are independent, so the spread of their own means holds all of the autocorrelation.
    """
    variance = float(values.var())
    error = float(values.real.mean(0).std()) / math.sqrt(values.shape[1])
    spread = float(values.real.var())
    return Estimate(
        float(values.real.mean()),
        error,
        variance,
        error**2 * values.numel() / spread if spread else 1.0,
    )
