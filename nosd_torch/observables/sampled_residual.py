"""The residual r = (H - E) Psi, seen through random determinants, at a cost linear in N.

Determinants z with uniformly random orbitals resolve the identity. So if they are drawn in
proportion to <z|rho|z>, for any density operator rho of full rank and unit trace, then

    <r|M|r> = mean of |<r|sqrt(M)|z>|^2 / <z|rho|z>.

Each z overlaps with every excitation in r, so the terms scatter by little more than their mean, and
no Markov chain is needed. The guide rho is a thermal state of free fermions that resembles r.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.kernels.pairs import overlaps
from nosd_torch.kernels.types import Blocks, chunks, take
from nosd_torch.kernels.workers import agree
from nosd_torch.observables.evaluator import Evaluator
from nosd_torch.observables.residual import Maps, mapped

_EXCITED = 2.5  # the electrons of each spin that the guide lifts from the state's own orbitals
_LARGEST_LOG_ODDS = 9.0
_PILOT_SHARE = 0.15  # of the samples are spread evenly over the maps, to show where the rest belong
_LARGEST_IN_SINGLE = 1e50  # in a space of more dimensions, the overlaps of z could underflow


class _Guide(NamedTuple):
    """rho for one spin block, on the CPU.

    A determinant of its `orbitals` (m, m) has a weight in proportion to the product of their odds.
    """

    orbitals: Tensor
    odds: Tensor  # (m,)
    n_electrons: int

    @classmethod
    def around(cls, density: Tensor, count: int, root: Tensor) -> "_Guide":
        """For a state with this density (m, m), whose residual is mapped by `root` (m, m)."""
        size = len(density)
        filled, natural = torch.linalg.eigh(density)
        holes, particles = (min(_EXCITED / max(1, n), 0.4) for n in (count, size - count))
        filled = filled * (1 - holes) + (1 - filled) * particles
        orbitals, values, _ = torch.linalg.svd(root @ natural * (filled / (1 - filled)).sqrt())
        logs, mean = 2 * values.log(), min(max(count, 0.5), size - 0.5)
        fermi = brentq(lambda x: float((logs - x).sigmoid().sum()) - mean, -100, 100)
        odds = (logs - fermi).clamp(-_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS).exp()
        return cls(orbitals, odds, count)

    def draw(self, n_samples: int, rng: torch.Generator) -> tuple[Tensor, Tensor]:
        """Determinants z (K, m, o), which are not normalised, and log <z|rho|z> (K,).

        First a determinant D of the guide is drawn. The density |<z|D>|^2 is then that of the
        Thouless amplitudes B pinv(G), for complex Gaussian matrices with o + 1 columns.
        """
        size, count, odds = len(self.odds), self.n_electrons, self.odds
        filled = odds.new_zeros(0, size, dtype=torch.bool)
        while len(filled) < n_samples:
            tried = odds.new_empty(8 * n_samples, size).uniform_(generator=rng) < odds / (1 + odds)
            filled = torch.cat([filled, tried[tried.sum(1) == count]])
        places = (~filled[:n_samples]).argsort(dim=1, stable=True).argsort(1)
        normal = odds.new_empty(n_samples, size, count + 1, dtype=torch.complex128)
        top = normal.normal_(generator=rng)[:, :count]
        near = torch.linalg.solve(top @ top.mH, top @ normal.mH).mH
        near = near.take_along_dim(places[:, :, None], dim=1)
        weight = torch.linalg.slogdet(near.mH @ (odds[:, None] * near)).logabsdet
        trace = np.poly(-odds.numpy())[count]
        return self.orbitals.to(near.dtype) @ near, weight - math.log(trace)


def _drawn(
    densities: Blocks, like: Blocks, root: Maps, n_samples: int, rng: torch.Generator
) -> tuple[Blocks, Tensor]:
    """Orthonormal determinants sqrt(M) z (K, m, o) for one map, and their weights (K,)."""
    matrix = (root.orbitals * root.exponents.exp() @ root.orbitals.T).cpu()
    if len(like) == 1:
        matrix, densities = torch.block_diag(matrix, matrix), (torch.block_diag(*densities),)
    guides = (
        _Guide.around(d.cpu(), u.shape[2], matrix) for d, u in zip(densities, like, strict=True)
    )
    blocks, logs = zip(*(guide.draw(n_samples, rng) for guide in guides), strict=True)
    dets = tuple(u.to(like[0].device) for u in blocks)
    (kets, *_), factors = mapped(root, dets, tuple(u[:, :, :0] for u in dets))
    return kets, (2 * factors[:, 0].abs().log().cpu() - sum(logs)).exp()


@torch.no_grad()
def sampled_integral(
    psi: SlaterSum,
    prepared: Evaluator,
    energy: float,
    rule: tuple[Maps, Tensor],
    densities: Blocks,
    left_out: Blocks,
    n_samples: int,
) -> tuple[float, float]:
    """The sum of w <r|M|r> over T maps, and its standard error. Psi is not normalised.

    `rule` has the maps and their weights w (T,), and `densities` those (m, m) of the two spins. The
    determinant `left_out` (1, m, o) is projected out of r. All ranks must call this together.
    """
    maps, weights = rule
    coeffs, dets = prepared.read(psi)
    by_image = prepared.projector.weights_like(coeffs)
    single = math.prod(math.comb(*u.shape[1:]) for u in dets) < _LARGEST_IN_SINGLE
    rng = torch.Generator().manual_seed(psi.n_dets)
    roots = [
        Maps(maps.orbitals, x[None] / 2, y[None] / 2)
        for x, y in zip(maps.exponents, maps.log_scales, strict=True)
    ]

    def with_residual(kets: Blocks) -> Tensor:
        """<r|z> (K,). Here the projector acts on z, so that only Psi needs MO integrals."""
        h, s = coeffs.conj() @ prepared.elements(dets, kets, single=single)
        values = (h - (energy - prepared.shift) * s).unflatten(0, (-1, *by_image.shape))
        values = (values * by_image).sum((2, 3))
        return values[:, 0] + values[:, 1:].sum(1).conj()

    def terms(counts: list[int]) -> tuple[Tensor, ...]:
        drawn = [_drawn(densities, dets, *x, rng) for x in zip(roots, counts, strict=True)]
        kets = tuple(map(torch.cat, zip(left_out, *(x for x, _ in drawn), strict=True)))
        parts = chunks(len(kets[0]), 16 * len(coeffs) * by_image.numel(), coeffs.device)
        found = torch.cat([with_residual(take(kets, x)) for x in parts])
        found = (found - found[0] * overlaps(left_out, kets)[0])[1:].cpu()
        return (found.abs().square() * torch.cat([x for _, x in drawn])).split(counts)

    least = math.ceil(_PILOT_SHARE * n_samples / len(roots))
    pilot = terms([least] * len(roots))
    shares = weights * torch.stack([x.mean() for x in pilot])
    counts = ((1 - _PILOT_SHARE) * n_samples * shares / shares.sum()).nan_to_num().long() + 1
    joined = [torch.cat(x) for x in zip(pilot, terms(agree(counts.tolist())), strict=True)]
    means, variances = torch.stack([torch.stack([x.mean(), x.var() / len(x)]) for x in joined]).T
    return float(weights @ means), float(weights.square() @ variances) ** 0.5
