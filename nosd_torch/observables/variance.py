"""The energy variance, and the extrapolation to zero variance."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import InputError
from nosd_torch.observables.energy import energy
from nosd_torch.observables.evaluator import evaluator
from nosd_torch.observables.holes import with_fewer_particles
from nosd_torch.observables.residual import (
    LOST_DIGITS_ADVICE,
    ROUNDING,
    residual_squares,
    rounding_error,
)
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian

_LEAST_STATES = 3

_DISTINCT_DIGITS = 12
"""Two variances that agree to this many decimals belong to one state."""

_CURVATURE = 5
"""The distance that is extrapolated, divided by this, stands for the curvature of the line."""


@torch.no_grad()
def variance(psi: SlaterSum, ham: Hamiltonian) -> float:
    r"""The energy variance $\langle H^2\rangle - \langle H\rangle^2$, in double precision.

    Args:
        psi: The state. It need not be normalised.
        ham: The Hamiltonian.

    Returns:
        The variance in hartree squared. It is zero to rounding for an eigenstate.

    Raises:
        InputError: If the result is not finite, or is negative by more than rounding explains.

    Examples:
        >>> hartree_fock = nosd.SlaterSum(torch.ones(1), [torch.eye(4)[None, :, :1]] * 2)
        >>> round(nosd.variance(hartree_fock, ham), 3)
        0.05
    """
    psi, ham = with_fewer_particles(psi, ham)
    prepared = evaluator(psi, ham)
    value = float(residual_squares(psi, prepared, float(energy(psi, ham))))
    if not -rounding_error(prepared) <= value < math.inf:
        raise InputError(
            f"The variance is withheld: it came out as {value:.3g}, and must be finite and not "
            f"negative. {LOST_DIGITS_ADVICE}"
        )
    return abs(value)  # of an exact state, that is the size of the rounding errors


class Extrapolation(NamedTuple):
    """An estimate of the exact energy. It is not variational, and may lie on either side.

    Attributes:
        energy: The estimate in hartree.
        uncertainty: Its error bar in hartree.
    """

    energy: float
    uncertainty: float

    def __str__(self) -> str:
        return f"{self.energy:.6f} +- {self.uncertainty:.6f} Ha (extrapolated, not variational)"


def extrapolate(energies: Sequence[float], variances: Sequence[float]) -> Extrapolation:
    r"""Fit the line $E = E_0 + a\sigma^2$ through states of one system, and return $E_0$.

    The uncertainty joins the standard error of $E_0$ with a fifth of its distance from the best
    state, which stands for the curvature that a line cannot see.

    Args:
        energies: The variational energies of three or more states, in hartree.
        variances: Their variances $\sigma^2$, in the same order.

    Returns:
        The `energy` at zero variance and its `uncertainty`. That energy is not variational.

    Raises:
        InputError: If a number is not finite, a variance is negative, or the states lie on no line
            that falls towards zero variance.

    Examples:
        >>> print(nosd.extrapolate([-0.99, -0.98, -0.96], [0.1, 0.2, 0.4]))
        -1.000000 +- 0.002000 Ha (extrapolated, not variational)
    """
    x, y = np.asarray(variances, dtype=float), np.asarray(energies, dtype=float)
    if not (np.isfinite(x).all() and np.isfinite(y).all() and (x >= -ROUNDING).all()):
        raise InputError(
            "Extrapolation needs finite energies, and variances that are finite and not negative, "
            f"but got {y.tolist()} and {x.tolist()}. Leave out the states at fault."
        )
    if x.shape != y.shape or len(np.unique(x.round(_DISTINCT_DIGITS))) < _LEAST_STATES:
        raise InputError(
            "Extrapolation needs the energies and variances of at least three different states. "
            "Run more sizes."
        )
    (slope, intercept), covariance = np.polyfit(x, y, 1, cov=True)
    distance = y.min() - intercept
    uncertainty = math.hypot(math.sqrt(covariance[1, 1]), distance / _CURVATURE)
    # The exact energy cannot lie above a variational one, so neither may the whole error bar.
    if not (slope > 0 and -distance <= uncertainty + ROUNDING < math.inf):
        raise InputError(
            "The energy does not fall with the variance, so there is no line to follow. Converge "
            "the states further."
        )
    return Extrapolation(float(intercept), uncertainty)
