"""Energy and gradient in the frame of the bra: one integral transform a bra, one GEMM for all kets.

With [O|V] the bra's unitary frame, A = O+ U and t = V+ U inv(A) for a ket U,

    F = f + W t,    H / S = E0 + (f + F) . t / 2,    W[ai, bj] = (ia|jb) - delta_st (ib|ja).

A ket whose spins are rotated has two more blocks of t, which flip a spin. They meet only each
other, through the exchange integrals in the up-down block of W.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from nosd_torch.kernels.integrals import Integrals
from nosd_torch.kernels.linalg import generalise
from nosd_torch.kernels.pairs import Pairs, Rows, bra_runs
from nosd_torch.kernels.types import Blocks, Response, in_precision, take


class Frames(NamedTuple):
    """The integrals in the frames of B determinants. Excitations run over block, i, then a."""

    occupied: Blocks  # (B, m, o_s)
    virtual: Blocks  # (B, m, v_s)
    energy: Tensor  # (B,): E0 - shift
    fock: Tensor  # (B, X), with X = sum_s o_s v_s
    coupling: Tensor  # (B, X, X)

    @property
    def shapes(self) -> list[tuple[int, int]]:
        """(o_s, v_s) for each block."""
        return [(o.shape[2], v.shape[2]) for o, v in zip(self.occupied, self.virtual, strict=True)]

    def split(self, values: Tensor, dim: int = -1) -> Blocks:
        """Part an axis of X excitations into one (o_s, v_s) for each block."""
        parts = values.split([o * v for o, v in self.shapes], dim)
        return tuple(x.unflatten(dim, shape) for x, shape in zip(parts, self.shapes, strict=True))

    def doubles(self, s: int, t: int) -> Tensor:
        """A block of W as [b, i, a, j, c]."""
        return self.split(self.split(self.coupling, 1)[s])[t]

    def spaces(self, kets: Blocks) -> tuple[Blocks, Blocks]:
        """The occupied and the empty orbitals, in as many blocks as the kets have."""
        if len(kets) == len(self.occupied):
            return self.occupied, self.virtual
        return generalise(self.occupied), generalise(self.virtual)


def frames_of(
    integrals: Integrals, dets: Blocks, virtual: Blocks, shift: float, like: Tensor
) -> Frames:
    """Transform the integrals into the frames of determinants (B, m, o_s) and their empty orbitals.

    The frames get the precision of `like`, but the large one-body terms are summed in double.
    """
    occupied, empty, blocks = (
        in_precision(dets, like),
        in_precision(virtual, like),
        range(len(dets)),
    )
    core_rows = [u.mH @ h.to(u.dtype) for u, h in zip(dets, integrals.one_body, strict=True)]
    fock_rows = list(core_rows)
    grid: dict[tuple[int, int], Tensor] = {}
    for (s, t), pair in integrals.two_body.occupied_pairs(occupied).items():
        pair = (pair - pair.transpose(1, 3) if s == t else pair).contiguous()
        fock_rows[s] = fock_rows[s] + torch.einsum("biqjs,bsj->biq", pair, occupied[t])
        if s != t:
            fock_rows[t] = fock_rows[t] + torch.einsum("bqi,biqjs->bjs", occupied[s], pair)
        pair = torch.einsum("biqjs,bsc->biqjc", pair, empty[t])
        grid[s, t] = (empty[s].mT[:, None] @ pair.flatten(3)).flatten(1, 2)
        grid[t, s] = grid[s, t].mT
    twice = [((core_rows[s] + fock_rows[s]) * dets[s].mT).sum((1, 2)) for s in blocks]
    return Frames(
        occupied,
        empty,
        (integrals.core - shift + torch.stack(twice).sum(0) / 2).to(like.dtype),
        torch.cat([(fock_rows[s] @ virtual[s]).flatten(1) for s in blocks], 1).to(like.dtype),
        torch.cat([torch.cat([grid[s, t] for t in blocks], dim=2) for s in blocks], dim=1),
    )


def frame_numbers(integrals: Integrals, dets: Blocks) -> int:
    """The values held for each determinant while its frame is made."""
    electrons, size = sum(u.shape[2] for u in dets), dets[0].shape[1]
    return integrals.two_body.transform_cost(electrons)[1] + 3 * (electrons * size) ** 2


def pair_numbers(kets: Blocks) -> int:
    """The values held for each pair by the formulas here."""
    return 5 * sum(u.shape[1] * u.shape[2] for u in kets)


def frame_runs(
    integrals: Integrals,
    bras: Blocks,
    virtual: Blocks,
    share: list[int],
    kets: Blocks,
    shift: float,
    numbers: int,
    end: int = 0,
) -> Iterator[tuple[int, Rows, Frames]]:
    """`bra_runs` with their frames, for a formula that holds `numbers` values a pair."""
    each = frame_numbers(integrals, bras) + numbers * len(kets[0])
    for first, rows in bra_runs(share, each, kets[0], end):
        yield (
            first,
            rows,
            frames_of(integrals, take(bras, rows), take(virtual, rows), shift, kets[0]),
        )


def local_energies(frames: Frames, amplitudes: Blocks) -> tuple[Tensor, Blocks]:
    """H / S - shift (B, K), and the Fock block F in the shape of the amplitudes."""
    if len(amplitudes) < len(frames.occupied):
        return _rotated_energies(frames, amplitudes[0])
    flat, focks, twice = [t.flatten(2) for t in amplitudes], [], 2 * frames.energy[:, None]
    for s, own in enumerate(frames.split(frames.fock)):
        couplings = [frames.doubles(t, s).flatten(3).flatten(1, 2) for t in range(len(flat))]
        fock = (flat[0] @ couplings[0]).add_(own.flatten(1)[:, None])
        for x, coupling in zip(flat[1:], couplings[1:], strict=True):
            fock.baddbmm_(x, coupling)
        twice = twice + (flat[s] @ own.flatten(1)[:, :, None])[..., 0] + (fock * flat[s]).sum(2)
        focks.append(fock.view(amplitudes[s].shape))
    return twice / 2, tuple(focks)


def _rotated_energies(frames: Frames, t: Tensor) -> tuple[Tensor, Blocks]:
    o, v = frames.shapes[0]
    lowering, raising = t[..., :o, v:], t[..., o:, :v]
    energy, (up, down) = local_energies(frames, (t[..., :o, :v], t[..., o:, v:]))
    exchange = -frames.doubles(0, 1).transpose(2, 4).flatten(3).flatten(1, 2)  # [b, (i c), (j a)]
    fock = torch.empty_like(t)
    fock[..., :o, :v], fock[..., o:, v:] = up, down
    fock[..., :o, v:] = (raising.flatten(2) @ exchange.mT).view(lowering.shape)
    fock[..., o:, :v] = (lowering.flatten(2) @ exchange).view(raising.shape)
    return energy + (fock[..., :o, v:] * lowering).sum((2, 3)), (fock,)


def pair_elements(frames: Frames, pairs: Pairs) -> Tensor:
    """<I|H - shift|J> and <I|J> for the columns of `pairs`, shape (2, B, K)."""
    energy = local_energies(frames, pairs.amplitudes())[0]
    return pairs.onto_kets(torch.stack([energy * pairs.overlap, pairs.overlap], 2)).movedim(2, 0)


def add_response(total: Response, frames: Frames, coeffs: Tensor, pairs: Pairs) -> None:
    """Add sum_I conj(coeffs[I]) <I|O|J> and its derivative by the orbitals of J to `total`.

    With B = V+ U:  de/dB = F inv(A)^T,  de/dA = -t^T F inv(A)^T,  dlog(S)/dA = inv(A)^T.
    """

    def add(sums: Tensor, values: Tensor, orbitals: Tensor) -> None:
        # sums += einsum("bkjr,bpr->kpj", values, conj(orbitals)), in place
        rows = pairs.onto_kets(values).permute(1, 2, 0, 3).flatten(2).flatten(0, 1)
        sums[pairs.columns].mT.flatten(0, 1).addmm_(rows, orbitals.mH.flatten(0, 1).resolve_conj())

    occupied, virtual = frames.spaces(pairs.kets)
    amplitudes = pairs.amplitudes()
    energy, fock = local_energies(frames, amplitudes)
    weight = coeffs.conj().to(energy.dtype)[:, None] * pairs.overlap
    values = pairs.onto_kets(torch.stack([energy * weight, weight], 2))
    total.value[:, pairs.columns] += values.sum(0, dtype=total.value.dtype).T
    for s, (t, f) in enumerate(zip(amplitudes, fock, strict=True)):
        inverse = weight[..., None, None] * pairs.inverse[s]
        by_b = inverse @ f
        by_a = energy[..., None, None] * inverse - by_b @ t.mT.contiguous()
        add(total.derivative[s][0], by_b, virtual[s])
        add(total.derivative[s][0], by_a, occupied[s])
        add(total.derivative[s][1], inverse, occupied[s])
