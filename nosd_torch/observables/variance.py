"""The energy variance, and the extrapolation to zero variance."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import InputError
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.kernels.frames import bra_frame
from nosd_torch.kernels.linalg import complement
from nosd_torch.kernels.square import KetFrames, square_elements
from nosd_torch.kernels.types import take
from nosd_torch.kernels.workers import over_bras, serial_torch, sum_over_ranks
from nosd_torch.observables.energy import energy
from nosd_torch.observables.evaluator import evaluator
from nosd_torch.observables.operators import norm_square

_TABLE_BYTES = 1 << 28


@torch.no_grad()
def variance(psi: SlaterSum, ham: Hamiltonian) -> float:
    """<H^2> - <H>^2 in hartree squared."""
    prepared, mean = evaluator(psi, ham), float(energy(psi, ham))
    projector, images, device = prepared.projector, psi.n_images, psi.coeffs.device
    coeffs, dets = prepared.read(psi)
    bras, kets, weights = (
        prepared.bras(dets),
        projector.images(dets),
        projector.image_coeffs(coeffs),
    )
    empty = projector.images(tuple(complement(u) for u in dets))
    spatial = projector.weights.shape[2]  # images that differ in space only share one frame
    table_bytes = (
        32
        * images
        // spatial
        * sum(u.shape[2] * v.shape[2] for u, v in zip(kets, empty, strict=True)) ** 2
    )
    batch = max(1, _TABLE_BYTES // max(1, table_bytes))

    def columns(first: int, last: int) -> Tensor:
        """The pairs I <= J for J from `first` to before `last`; those with I < J count twice."""
        heads = range(first * images, last * images, spatial)
        table = KetFrames.of(
            [bra_frame(prepared.integrals, take(kets, k), take(empty, k)) for k in heads]
        )

        def work(share: list[int]) -> Tensor:
            total = coeffs.new_zeros(())
            for i in share:
                part = slice(max(i, first) * images, last * images)
                number = torch.arange(part.start, part.stop, device=device)
                frame, which = (
                    bra_frame(prepared.integrals, take(bras, i)),
                    (number - first * images) // spatial,
                )
                row = square_elements(
                    frame, take(kets, part), take(empty, part), table, which, mean
                )
                total += (
                    coeffs[i].conj() * (row * weights[part] * (1 + (number // images > i))).sum()
                )
            return total

        return torch.stack(over_bras(work, last, device)).sum()

    with serial_torch():
        total = torch.stack(
            [columns(j, min(j + batch, psi.n_dets)) for j in range(0, psi.n_dets, batch)]
        )
    sum_over_ranks(total)
    return max(0.0, float(total.sum().real) / norm_square(psi))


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
