"""Energy and gradient in the frame of the bra: one integral transform a bra, one GEMM for all kets.

With [O|V] the bra's unitary frame, A = O+ U and t = V+ U inv(A) for a ket U,

    F = f + W t,    H / S = E0 + (f + F) . t / 2,    W[ai, bj] = (ia|jb) - delta_st (ib|ja).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from nosd_torch.kernels.integrals import Integrals
from nosd_torch.kernels.linalg import complement, trace
from nosd_torch.kernels.pairs import Pairs, pair_batches
from nosd_torch.kernels.types import Blocks, Response


class Frame(NamedTuple):
    """The integrals in the frame of one determinant. Excitations run over block, i, then a."""

    occupied: Blocks  # (m, o_s)
    virtual: Blocks  # (m, v_s)
    energy: Tensor  # ()
    fock: Tensor  # (X,), with X = sum_s o_s v_s
    coupling: Tensor  # (X, X)

    @property
    def sizes(self) -> list[int]:
        """The number of excitations in each block."""
        return [o.shape[1] * v.shape[1] for o, v in zip(self.occupied, self.virtual, strict=True)]

    def unflatten(self, values: Tensor) -> Blocks:
        """Split (P, X) into one (P, o_s, v_s) per block."""
        parts = zip(values.split(self.sizes, -1), self.occupied, self.virtual, strict=True)
        return tuple(x.unflatten(-1, (o.shape[1], v.shape[1])) for x, o, v in parts)


def bra_frame(integrals: Integrals, bra: Blocks, virtual: Blocks | None = None) -> Frame:
    """Transform the integrals into the frame of `bra`, blocks (m, o_s), and its empty orbitals."""
    virtual = virtual or tuple(complement(u) for u in bra)
    core_rows = [u.mH @ h.to(u.dtype) for u, h in zip(bra, integrals.one_body, strict=True)]
    fock_rows = list(core_rows)
    grid: dict[tuple[int, int], Tensor] = {}
    for (s, t), pair in integrals.two_body.occupied_pairs(bra).items():
        if s == t:
            pair = pair - pair.transpose(0, 2)
        fock_rows[s] = fock_rows[s] + pair.flatten(2) @ bra[t].T.flatten()
        if s != t:
            fock_rows[t] = fock_rows[t] + torch.tensordot(bra[s].T, pair, dims=2)
        block = virtual[s].T @ (pair @ virtual[t]).flatten(2)
        grid[s, t] = block.flatten(0, 1)
        grid[t, s] = grid[s, t].T
    blocks = range(len(bra))
    energy = torch.stack([trace((core_rows[s] + fock_rows[s]) @ bra[s]) for s in blocks]).sum()
    return Frame(
        bra,
        virtual,
        integrals.core + energy / 2,
        torch.cat([(fock_rows[s] @ virtual[s]).flatten() for s in blocks]),
        torch.cat([torch.cat([grid[s, t] for t in blocks], dim=1) for s in blocks]),
    )


def excitations(virtual: Blocks, pairs: Pairs) -> Tensor:
    """The Thouless amplitudes t of the kets, shape (P, X)."""
    terms = zip(pairs.kets, pairs.inverse, virtual, strict=True)
    return torch.cat([(a.mT @ (u.mT @ v.conj())).flatten(1) for u, a, v in terms], dim=1)


def local_energies(frame: Frame, pairs: Pairs) -> tuple[Tensor, Tensor, Tensor]:
    """H / S (P,), the amplitudes t (P, X) and the Fock block F (P, X)."""
    amplitudes = excitations(frame.virtual, pairs)
    fock = torch.addmm(frame.fock, amplitudes, frame.coupling)
    return frame.energy + ((frame.fock + fock) * amplitudes).sum(1) / 2, amplitudes, fock


def _numbers_per_pair(kets: Blocks) -> int:
    return 10 * sum(u.shape[1] * u.shape[2] for u in kets)


def frame_elements(frame: Frame, kets: Blocks, shift: float) -> Tensor:
    """<bra|H - shift|J> and <bra|J>, shape (2, K)."""
    result = kets[0].new_zeros(2, len(kets[0]))
    for pairs in pair_batches(frame.occupied, kets, order=2, numbers=_numbers_per_pair(kets)):
        energy = local_energies(frame, pairs)[0] - shift
        result.index_add_(1, pairs.origin, torch.stack([energy * pairs.overlap, pairs.overlap]))
    return result


def add_frame_response(
    total: Response, frame: Frame, coeff: Tensor, kets: Blocks, shift: float
) -> None:
    """Add conj(coeff) <bra|O|J> and its derivative by the orbitals of J to `total`.

    With B = V+ U:  de/dB = F inv(A)^T,  de/dA = -t^T F inv(A)^T,  dlog(S)/dA = inv(A)^T.
    """
    for pairs in pair_batches(frame.occupied, kets, order=3, numbers=_numbers_per_pair(kets)):
        energy, amplitudes, fock = local_energies(frame, pairs)
        energy = energy - shift
        weight = coeff.conj() * pairs.overlap
        total.value.index_add_(1, pairs.origin, torch.stack([energy * weight, weight]))
        for s, (t, f) in enumerate(zip(*map(frame.unflatten, (amplitudes, fock)), strict=True)):
            inverse = weight[:, None, None] * pairs.inverse[s]
            by_b = inverse @ f
            by_a = energy[:, None, None] * inverse - by_b @ t.mT
            rows = frame.occupied[s].mH
            both = torch.stack([by_a @ rows + by_b @ frame.virtual[s].mH, inverse @ rows])
            total.derivative[s].index_add_(1, pairs.origin, both.mT)
