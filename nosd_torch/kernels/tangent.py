"""Overlaps between the tangent vectors of determinants, for time evolution."""

import torch

from nosd_torch.kernels.pairs import pair_grids
from nosd_torch.kernels.types import Blocks, Response


def tangent_overlaps(bras: Blocks, virtual: Blocks, kets: Blocks) -> Response:
    """The overlaps <T|J> with tangent vectors T, and their derivatives by J's orbitals.

    The bras are (B, m, o_s), their empty orbitals `virtual` are (B, m, v_s), and the kets are (K,
    m, o_s). Axis 0 of the result is T: each bra, followed by its single excitations. An excitation
    (i, a) has the overlap S t_ai, and dt_ai/dU_pj = (V+ - t O+)_ap inv(A)_ji.
    """
    sizes = [o.shape[2] * v.shape[2] for o, v in zip(bras, virtual, strict=True)]
    shape = (len(bras[0]), len(kets[0]), 1 + sum(sizes))
    value, *derivative = (kets[0].new_zeros(*shape, *x) for x in [(), *(u.shape[1:] for u in kets)])
    for pairs in pair_grids(
        bras, kets, order=2, virtual=virtual, numbers=2 * shape[2] * sum(u[0].numel() for u in bras)
    ):
        amplitudes = pairs.amplitudes()
        overlap = pairs.overlap[..., None]
        values = torch.cat([overlap, *(t.flatten(2) * overlap for t in amplitudes)], dim=2)
        value[:, pairs.columns] += pairs.onto_kets(values)
        for s, (o, v, t) in enumerate(zip(bras, virtual, amplitudes, strict=True)):
            block = torch.einsum("bkx,bkpj->bkxpj", values, (pairs.inverse[s] @ o.mH[:, None]).mT)
            particles = v.mH[:, None] - t.mT @ o.mH[:, None]
            own = torch.einsum(
                "bkap,bkji->bkiapj", particles, pairs.inverse[s] * overlap[..., None]
            )
            block[:, :, 1 + sum(sizes[:s]) : 1 + sum(sizes[: s + 1])] += own.flatten(2, 3)
            derivative[s][:, pairs.columns] += pairs.onto_kets(block)
    value, *derivative = (x.transpose(1, 2).flatten(0, 1) for x in (value, *derivative))
    return Response(value, tuple(derivative))
