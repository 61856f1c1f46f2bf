"""Rules that integrate over spin rotations about y, as rows (angle, weight)."""

import math

import numpy as np
import torch
from torch import Tensor


def _wigner(twice_s: int, twice_m: int, cosine: float) -> float:
    """d^S_MM at an angle with this cosine."""
    plus, minus = (twice_s + twice_m) // 2, (twice_s - twice_m) // 2
    return sum(
        math.comb(plus, k)
        * math.comb(minus, k)
        * ((cosine - 1) / 2) ** k
        * math.sqrt((1 + cosine) / 2) ** (twice_s - 2 * k)
        for k in range(min(plus, minus) + 1)
    )


def spin_quadrature(twice_s: int, twice_m: int, twice_highest: int) -> Tensor:
    """Rows (angle, weight) whose rotations about y project exactly on spin S within M."""
    cosines, weights = np.polynomial.legendre.leggauss((twice_s + twice_highest) // 4 + 1)
    rows = [
        (math.acos(x), (twice_s + 1) / 2 * w * _wigner(twice_s, twice_m, x))
        for x, w in zip(cosines, weights, strict=True)
    ]
    return torch.tensor(rows, dtype=torch.float64, device="cpu")
