"""The mean of a correlated series and its error bar: equilibration, then a blocking analysis."""

import math
from typing import NamedTuple

import numpy as np

from nosd_torch.system.types import Array

_FEWEST_BLOCKS = 8
_FEWEST_TRUSTED = 64  # values; a shorter series can hide its own correlation
_MOST_DISCARDED = 0.5  # of the series
_TRIED_CUTS = 20


class Blocked(NamedTuple):
    """A mean with its standard error.

    Attributes:
        n_discarded: The first values, which were left out as not yet in equilibrium.
        is_reliable: Whether the series is long enough for its blocks to be independent.
    """

    mean: float
    error: float
    n_discarded: int
    is_reliable: bool


def equilibration(values: Array) -> int:
    """How many first values to discard: those whose removal leaves the smallest standard error.

    This is White's marginal standard error rule (Simulation 69, 323, 1997).
    """
    cuts = np.linspace(0, _MOST_DISCARDED * len(values), _TRIED_CUTS + 1).astype(int)
    return int(min(cuts, key=lambda cut: values[cut:].var() / (len(values) - cut)))


def _standard_error(values: Array, length: int) -> float:
    """The standard error, if the means of blocks of this length are independent."""
    blocks = values[len(values) % length :].reshape(-1, length).mean(1)
    return float(blocks.std(ddof=1) / math.sqrt(len(blocks)))


def blocked(values: Array) -> Blocked | None:
    """Analyse a series, or return None if it is too short for any error bar.

    The blocks are the shortest with length^3 > 2 n (their error / the naive one)^4, as proposed by
    Lee et al. (Phys. Rev. E 83, 066706, 2011). The error is the largest up to that length.
    """
    if len(values) < 2 * _FEWEST_BLOCKS:
        return None
    cut = equilibration(values)
    values = values[cut:]
    errors: list[float] = []
    is_long_enough = False
    for length in range(1, len(values) // _FEWEST_BLOCKS + 1):
        errors.append(_standard_error(values, length))
        is_long_enough = length**3 * errors[0] ** 4 >= 2 * len(values) * errors[-1] ** 4
        if is_long_enough:
            break
    is_reliable = is_long_enough and len(values) >= _FEWEST_TRUSTED
    return Blocked(float(values.mean()), max(errors), cut, is_reliable)
