"""Means and error bars of correlated samples."""

import math
from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor


class Estimate(NamedTuple):
    """A sampled energy, its standard error, the local energy's variance, and the correlation time.

    `tau` is in recorded sweeps, and is 1 for independent samples.
    """

    energy: float
    error: float
    variance: float
    tau: float


class Tally(NamedTuple):
    """Each walker's sums over its local energies, which count from `origin`."""

    samples: int
    origin: float
    sums: Tensor  # (3, walkers): the real part, its square, and the imaginary part's square

    @classmethod
    def of(cls, energies: Tensor) -> "Tally":
        """The first sample (walkers,)."""
        return cls(0, float(energies.real.median()), energies.real.new_zeros(3, 1)).plus(energies)

    def plus(self, energies: Tensor) -> "Tally":
        """With one more sample."""
        real, imag = torch.view_as_real(energies.to(torch.complex128) - self.origin).unbind(1)
        return Tally(
            self.samples + 1, self.origin, self.sums + torch.stack([real, real**2, imag**2])
        )

    def estimate(self) -> Estimate:
        """Walkers are independent, so the spread of their means holds all the autocorrelation."""
        means, count = self.sums / self.samples, self.samples * self.sums.shape[1]
        mean, square, imaginary = means.mean(1).tolist()
        spread, unbiased = max(0.0, square - mean**2), count / (count - 1)
        error = float(means[0].std()) / math.sqrt(means.shape[1])
        tau = error**2 * (count - 1) / spread if spread else 1.0
        return Estimate(self.origin + mean, error, unbiased * (spread + imaginary), tau)


def summarise(values: Iterable[Tensor]) -> Estimate:
    """From the local energies (walkers,) of one sweep after another."""
    sweeps = iter(values)
    return reduce(Tally.plus, sweeps, Tally.of(next(sweeps))).estimate()
