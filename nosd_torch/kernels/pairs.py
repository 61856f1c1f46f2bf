"""Pairs of determinants, made safe to invert.

Every fast formula divides by the overlap matrix A = bra+ ket. Where A is singular, or nearly so,
take its SVD and let D be the bra orbitals that belong to the d small singular values, placed on
their partners in the ket. A matrix element is a polynomial of degree d in z for the ket + z D, so
its value at z = 0 is its mean over the d + 1 roots of unity. Those d + 1 kets have singular values
sigma + z of order one. No small number is divided by, and the identity holds for every operator
and for derivatives, so each formula needs its regular form only.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from nosd_torch.kernels.linalg import invert
from nosd_torch.kernels.types import Blocks, chunks, take

MAX_AMPLIFICATION = 1e4
"""A pair is split when |S| |inv(A)|^order, the growth of rounding errors, exceeds this."""

MAX_INVERSE = 1e6
"""A pair is also split when an entry of inv(A) exceeds this."""

_SMALL = 0.3


class Pairs(NamedTuple):
    """Regular pairs. Those with the same `origin` add up to that one pair of the input."""

    origin: Tensor  # (P,)
    overlap: Tensor  # (P,): det A, times the pair's share
    kets: Blocks  # (P, m, o_s)
    inverse: Blocks  # (P, o_s, o_s): inv(A)


def _invert(bras: Blocks, kets: Blocks) -> tuple[Tensor, Blocks]:
    dets, inverses = zip(
        *(invert(bra.mH @ ket) for bra, ket in zip(bras, kets, strict=True)), strict=True
    )
    return torch.stack(dets).prod(0), inverses


def split_kets(bras: Blocks, kets: Blocks) -> tuple[Tensor, Tensor, Blocks]:
    """Kets that are regular against the bra or bras, with each one's parent and share of it."""
    shifts = []
    degree = torch.zeros(len(kets[0]), dtype=torch.long, device=kets[0].device)
    for bra, ket in zip(bras, kets, strict=True):
        left, values, right = torch.linalg.svd(torch.nan_to_num(bra.mH @ ket).detach())
        small = values < _SMALL
        shifts.append(bra.detach() @ (left * small[:, None, :]) @ right)
        degree += small.sum(1)
    points = degree + 1
    index = torch.repeat_interleave(points)
    turn = torch.arange(len(index), device=index.device) - (points.cumsum(0) - points)[index]
    share = 1 / points[index].to(kets[0].real.dtype)
    roots = torch.exp(2j * math.pi * (turn * share))[:, None, None]
    return (
        index,
        share,
        tuple(u[index] + roots * d[index] for u, d in zip(kets, shifts, strict=True)),
    )


def _split(bras: Blocks, kets: Blocks) -> Pairs:
    index, share, shifted = split_kets(bras, kets)
    overlap, inverse = _invert(bras if bras[0].ndim == 2 else take(bras, index), shifted)
    return Pairs(index, overlap * share, shifted, inverse)


def is_regular(overlap: Tensor, inverse: Blocks, *, order: int) -> Tensor:
    """Which pairs a formula with `order` factors inv(A) can take as they are."""
    entries = torch.cat([overlap[:, None], *(a.flatten(1) for a in inverse)], dim=1).detach()
    largest = torch.view_as_real(entries).abs().amax((1, 2))
    return (largest < MAX_INVERSE) & (overlap.abs() * largest**order < MAX_AMPLIFICATION)


def regular_pairs(bras: Blocks, kets: Blocks, *, order: int) -> Pairs:
    """Pair one bra (m, o), or as many bras as kets, with kets (K, m, o).

    `order` is the number of factors inv(A) in the formula that will use the pairs.
    """
    overlap, inverse = _invert(bras, kets)
    safe = is_regular(overlap, inverse, order=order)
    if bool(safe.all()):
        return Pairs(torch.arange(len(safe), device=safe.device), overlap, kets, inverse)
    good, bad = safe.nonzero()[:, 0], (~safe).nonzero()[:, 0]
    split = _split(bras if bras[0].ndim == 2 else take(bras, bad), take(kets, bad))
    return Pairs(
        torch.cat([good, bad[split.origin]]),
        torch.cat([overlap[good], split.overlap]),
        tuple(torch.cat([u[good], w]) for u, w in zip(kets, split.kets, strict=True)),
        tuple(torch.cat([a[good], b]) for a, b in zip(inverse, split.inverse, strict=True)),
    )


def pair_batches(bra: Blocks, kets: Blocks, *, order: int, numbers: int) -> Iterator[Pairs]:
    """`regular_pairs` for one bra, in batches, for a formula that holds `numbers` values a pair."""
    for part in chunks(len(kets[0]), 16 * numbers, kets[0].device):
        pairs = regular_pairs(bra, take(kets, part), order=order)
        yield pairs._replace(origin=pairs.origin + part.start)


def overlaps(bras: Blocks, kets: Blocks) -> Tensor:
    """<I|J>, shape (N, K). The orbitals need not be orthonormal."""
    result = kets[0].new_ones(len(bras[0]), len(kets[0]))
    per_bra = 16 * sum(len(u) * u.shape[-1] ** 2 for u in kets)
    for part in chunks(len(result), per_bra, result.device):
        for bra, ket in zip(bras, kets, strict=True):
            result[part] *= torch.linalg.det(torch.einsum("ipa,jpb->ijab", bra[part].conj(), ket))
    return result
