"""Means and error bars of correlated samples."""

import math
from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor


class Estimate(NamedTuple):
    """A sampled energy with its statistics.

    Attributes:
        energy: The mean local energy, in hartree.
        error: Its standard error. It comes from the spread between independent walkers, so it
            allows for the correlation between one walker's samples.
        variance: The variance of the local energy, which is zero for an eigenstate.
        tau: The correlation time in samples, which is 1 if they are independent.

    Examples:
        >>> found = nosd.vmc.estimate(nosd.vmc.Sampler(psi, ham, walkers=100, burn_in=2), 5)
        >>> found.error < 0.01
        True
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
        """The tally of a first sample of local energies (walkers,)."""
        return cls(0, float(energies.real.median()), energies.real.new_zeros(3, 1)).plus(energies)

    def plus(self, energies: Tensor) -> "Tally":
        """The tally with one more sample of local energies (walkers,)."""
        real, imag = torch.view_as_real(energies.to(torch.complex128) - self.origin).unbind(1)
        return Tally(
            self.samples + 1, self.origin, self.sums + torch.stack([real, real**2, imag**2])
        )

    def estimate(self) -> Estimate:
        """The mean energy with its error bar, from the samples so far.

        Walkers are independent, so the spread of their means allows for all autocorrelation.
        """
        means = self.sums / self.samples
        n_walkers = means.shape[1]
        count = self.samples * n_walkers
        mean, square, imaginary = means.mean(1).tolist()
        real_variance = abs(square - mean**2)  # for an eigenstate, rounding leaves either sign
        error = float(means[0].std()) / math.sqrt(n_walkers)
        return Estimate(
            energy=self.origin + mean,
            error=error,
            variance=count / (count - 1) * (real_variance + imaginary),
            tau=error**2 * (count - 1) / real_variance if real_variance else 1.0,
        )


def summarise(values: Iterable[Tensor]) -> Estimate:
    """The estimate from one sample of local energies (walkers,) after another."""
    sweeps = iter(values)
    return reduce(Tally.plus, sweeps, Tally.of(next(sweeps))).estimate()
