"""<I|H^2|J> in O(o^2 v^3) a pair.

H turns a determinant into its single and double excitations, with the amplitudes of its frame. So
the element is an overlap of two such expansions. By Wick's theorem, each side first contracts
with itself, to an energy e and a Fock block F. What remains joins the two sides, through inv(A) for
holes and Z = V_I+ (1 - G) V_J for particles:

    <H^2> / S = e_I e_J + F_I (inv(A) Z) F_J + W_I (inv(A) Z)^2 W_J / 4.

This is a polynomial in A with V_J held fixed, so singular pairs are split as everywhere else.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from nosd_torch.kernels.frames import Frame, local_energies
from nosd_torch.kernels.pairs import pair_batches
from nosd_torch.kernels.types import Blocks


class KetFrames(NamedTuple):
    """Frames as kets use them, stacked. Symmetry images may share one."""

    energy: Tensor  # (F,)
    fock: Tensor  # (F, X)
    coupling: Tensor  # (F, X, X)
    doubles: dict[tuple[int, int], Tensor]  # (F, v_s v_t, o_s o_t)

    @classmethod
    def of(cls, frames: Sequence[Frame]) -> "KetFrames":
        """Stack and conjugate the frames of bras."""
        each = [_doubles(frame) for frame in frames]
        doubles = {
            k: torch.stack([x[k].permute(0, 3, 1, 2).conj() for x in each]).flatten(3).flatten(1, 2)
            for k in each[0]
        }
        parts = zip(*((x.energy, x.fock, x.coupling) for x in frames), strict=True)
        energy, fock, coupling = (torch.stack(x).conj_physical() for x in parts)
        return cls(energy, fock, coupling, doubles)


def _doubles(frame: Frame) -> dict[tuple[int, int], Tensor]:
    """The blocks s <= t of W as [a, i, k, c]."""
    shapes = [(o.shape[1], v.shape[1]) for o, v in zip(frame.occupied, frame.virtual, strict=True)]
    return {
        (s, t): block.reshape(*shapes[s], *shapes[t]).transpose(0, 1).contiguous()
        for s, strip in enumerate(frame.coupling.split(frame.sizes))
        for t, block in enumerate(strip.split(frame.sizes, dim=1))
        if s <= t and block.numel()
    }


def square_elements(
    frame: Frame, kets: Blocks, empty: Blocks, table: KetFrames, which: Tensor, shift: float
) -> Tensor:
    """<bra|(H - shift)^2|J>, shape (K,).

    Ket J has the empty orbitals `empty[J]` and frame `which[J]`.
    """
    result, doubles = kets[0].new_zeros(len(which)), _doubles(frame)
    for pairs in pair_batches(frame.occupied, kets, order=4, numbers=4 * frame.coupling.numel()):
        own = which[pairs.origin]
        bra_energy, bra_amplitudes, bra_fock = local_energies(frame, pairs)
        amplitudes, particles = [], []
        for s, thouless in enumerate(frame.unflatten(bra_amplitudes)):
            virtual = empty[s][pairs.origin]
            crossed = frame.occupied[s].mH @ virtual
            amplitudes.append((pairs.inverse[s] @ crossed).flatten(1))
            particles.append(frame.virtual[s].mH @ virtual - thouless.mT @ crossed)
        flat = torch.cat(amplitudes, dim=1)
        ket_fock = table.fock[own] + (flat[:, None] @ table.coupling[own])[:, 0]
        ket_energy = table.energy[own] + ((table.fock[own] + ket_fock) * flat).sum(1) / 2
        local = (bra_energy - shift) * (ket_energy - shift)
        for s, (left, right) in enumerate(
            zip(frame.unflatten(bra_fock), frame.unflatten(ket_fock), strict=True)
        ):
            local += (pairs.inverse[s] @ left @ particles[s] * right).sum((1, 2))
        for (s, t), block in doubles.items():
            moved = particles[s].mT @ block.flatten(1)  # [b, i k c]
            moved = moved.view(len(own), -1, block.shape[3]) @ particles[t]  # [b i k, d]
            moved = moved.view(len(own), len(block), -1, block.shape[3]).transpose(1, 2).flatten(2)
            holes = (moved @ table.doubles[s, t][own]).view(len(own), *block.shape[1:3] * 2)
            value = torch.einsum("pikjl,pji,plk->p", holes, pairs.inverse[s], pairs.inverse[t])
            local += value / 4 if s == t else value
        result.index_add_(0, pairs.origin, local * pairs.overlap)
    return result
