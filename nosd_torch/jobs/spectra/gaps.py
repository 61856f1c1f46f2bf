"""Differences between levels with their error bars, and the exchange coupling of two centres.

The errors of estimates are taken as independent, as `experiments.error_model` finds them to be.
Neighbouring rungs of a spin ladder have nearly the same determinants, so most of the error cancels
between their variational energies.
"""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from nosd_torch.solver.run.result import Result
from nosd_torch.system.types import Array

CONVENTION = "H = -2 J S1 . S2, so that E(S) = E0 - J S (S + 1); a negative J is antiferromagnetic"

_LEAST_SHARE = 0.1  # of a state's error, this much is never counted on to cancel
_MOST_SHARE = 0.5  # if more of it remains, the estimates at least correct for that
_ROUNDING = 1e-12


class Gap(NamedTuple):
    """The energy of a level above the one before it. An unknown error bar is infinite."""

    value: float
    error_bar: float
    is_variational: bool


def _best(result: Result) -> float:
    return result.energy if result.estimate is None else result.estimate


def _error_bar(result: Result) -> float:
    return math.inf if result.uncertainty is None else result.uncertainty


def _mismatch(a: float, b: float) -> float:
    return abs(a - b) / max(abs(a), abs(b), _ROUNDING)


def estimated_gap(lower: Result, upper: Result) -> Gap:
    """The difference of two estimates."""
    return Gap(_best(upper) - _best(lower), math.hypot(*map(_error_bar, (lower, upper))), False)


def variational_gap(lower: Result, upper: Result) -> Gap:
    """The difference of two variational energies, at the largest size that both have had.

    Its error bar is the larger error that a state may have, times the share of it that does not
    cancel. Two things show that share: how much the second-order corrections differ, and how much
    the gains of the last growth do.
    """
    matched = [(a, b) for a in lower.points[0] for b in upper.points[0] if a.n_dets == b.n_dets]
    energies = lower.energy, upper.energy
    if not matched:
        return Gap(energies[1] - energies[0], math.inf, True)
    a, b = matched[-1]
    if lower.state.n_dets != upper.state.n_dets:
        energies = a.energy, b.energy
    shares = [_mismatch(a.second_order, b.second_order)]
    shares += [_mismatch(x.energy - a.energy, y.energy - b.energy) for x, y in matched[-2:-1]]
    share = _LEAST_SHARE + math.hypot(*shares)
    error = max(e - _best(x) + _error_bar(x) for e, x in zip(energies, (lower, upper), strict=True))
    cancels = error > 0 and share < _MOST_SHARE
    return Gap(energies[1] - energies[0], share * error if cancels else math.inf, True)


class Differences:
    """Levels in a row, each placed by its gap to the one before.

    Args:
        results: The levels.
        is_ladder: Whether they are rungs, by rising spin. Each gap then is of the kind with the
            narrower error bar.

    Attributes:
        energies: Those of the levels above the first, with any NEVPT2.
    """

    def __init__(self, results: Sequence[Result], *, is_ladder: bool) -> None:
        self._results = results
        kinds = (variational_gap, estimated_gap) if is_ladder else (estimated_gap,)
        self.gaps = [
            min((kind(*pair) for kind in kinds), key=lambda x: x.error_bar)
            for pair in pairwise(results)
        ]
        self.energies = np.array([0.0, *accumulate(x.value for x in self.gaps)])
        if all(x.nevpt2s for x in results):
            self.energies += [x.nevpt2s[0] - results[0].nevpt2s[0] for x in results]

    def error_bar(self, weights: Array) -> float | None:
        """That of a sum of the energies whose weights add up to zero, or None if it is unknown.

        The errors of variational gaps may all have one sign, so they are added in full.
        """
        of_gaps = -np.cumsum(weights)[:-1]
        is_variational = np.array([x.is_variational for x in self.gaps], dtype=bool)
        of_estimates = np.diff(of_gaps * ~is_variational, prepend=0, append=0)
        terms = zip(of_gaps * is_variational, self.gaps, strict=True)
        variational = sum(abs(w) * x.error_bar for w, x in terms if w)
        others = (w * _error_bar(x) for w, x in zip(of_estimates, self._results, strict=True) if w)
        total = math.hypot(variational, *others)
        return total if math.isfinite(total) else None

    def above(self, ground: int) -> list[tuple[float, float | None]]:
        """Each level's energy above one of them, with its error bar."""
        unit = np.eye(len(self.energies))
        return [(float(x @ self.energies), self.error_bar(x)) for x in unit - unit[ground]]

    def are_accurate(self, accuracy: float, ground: int) -> bool:
        """Whether none of those error bars is wider than this."""
        return all(x is not None and x <= accuracy for _, x in self.above(ground))


class Coupling(NamedTuple):
    """A fit of the Heisenberg model of two spins, in hartree.

    Attributes:
        j: The exchange coupling, with H = -2 J S1 . S2.
        uncertainty: Its error bar from those of the gaps, or None if one is unknown.
        residuals: For each multiplicity, the level's energy less the fitted one.
        gaps_from: For each gap, by rising spin, "variational energies" or "estimates".
    """

    j: float
    uncertainty: float | None
    residuals: dict[int, float]
    gaps_from: list[str]


def exchange_coupling(multiplicities: Sequence[int], rungs: Differences) -> Coupling:
    """Fit E0 - J S (S + 1) to at least two rungs, by least squares."""
    squares = (np.square(multiplicities) - 1) / 4
    squares -= squares.mean()
    weights = -squares / (squares @ squares)
    j = float(weights @ rungs.energies)
    residuals = rungs.energies - rungs.energies.mean() + j * squares
    return Coupling(
        j,
        rungs.error_bar(weights),
        dict(zip(multiplicities, residuals.tolist(), strict=True)),
        ["variational energies" if x.is_variational else "estimates" for x in rungs.gaps],
    )
