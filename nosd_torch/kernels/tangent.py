"""Overlaps between the tangent vectors of determinants, for time evolution."""

import torch

from nosd_torch.kernels.frames import excitations
from nosd_torch.kernels.pairs import pair_batches
from nosd_torch.kernels.types import Blocks, Response


def tangent_overlaps(bra: Blocks, virtual: Blocks, kets: Blocks) -> Response:
    """<T|J> and its derivative by J's orbitals. Axis 0 is T: the bra, then its excitations.

    An excitation (i, a) has overlap S t_ai, and dt_ai/dU_pj = (V+ - t O+)_ap inv(A)_ji.
    """
    sizes = [o.shape[1] * v.shape[1] for o, v in zip(bra, virtual, strict=True)]
    rows = 1 + sum(sizes)
    total = Response(
        kets[0].new_zeros(rows, len(kets[0])), tuple(u.new_zeros(rows, *u.shape) for u in kets)
    )
    for pairs in pair_batches(bra, kets, order=2, numbers=2 * rows * sum(u.numel() for u in bra)):
        amplitudes = excitations(virtual, pairs)
        values = torch.cat([pairs.overlap[None], amplitudes.T * pairs.overlap])
        total.value.index_add_(1, pairs.origin, values)
        for s, (o, v, t) in enumerate(
            zip(bra, virtual, amplitudes.split(sizes, dim=1), strict=True)
        ):
            block = values[:, :, None, None] * (pairs.inverse[s] @ o.mH).mT
            particles = v.mH - t.unflatten(1, (o.shape[1], v.shape[1])).mT @ o.mH
            own = torch.einsum("kap,kji,k->iakpj", particles, pairs.inverse[s], pairs.overlap)
            block[1 + sum(sizes[:s]) : 1 + sum(sizes[: s + 1])] += own.flatten(0, 1)
            total.derivative[s].index_add_(1, pairs.origin, block)
    return total
