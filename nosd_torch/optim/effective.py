"""The effective matrices of one EIDOS step."""

from dataclasses import dataclass

import torch
from torch import Tensor

from nosd_torch.kernels.blocks import BraBlocks
from nosd_torch.kernels.linalg import complement
from nosd_torch.kernels.types import Blocks, Response, take
from nosd_torch.kernels.workers import over_bras, sum_over_ranks
from nosd_torch.observables.evaluator import Evaluator


@dataclass(frozen=True)
class Variation:
    """Determinants whose first orbital of one block may be replaced by any of its directions.

    The directions are that orbital and the empty ones; the other orbitals span the null space.
    Blocks of unequal size are padded with zero directions.
    """

    dets: Blocks
    spins: Tensor  # (N,): the block that varies
    directions: Tensor  # (N, m, d)
    conjugate: bool  # unknowns are then real parts followed by imaginary parts, by determinant
    real: bool  # unknowns are then real

    @classmethod
    def of(cls, dets: Blocks, spins: Tensor, conjugate: bool, real: bool) -> "Variation":
        """For orthonormal determinants."""
        size = dets[0].shape[1]
        width = max(size - u.shape[2] + 1 for u in dets if u.shape[2])
        directions = dets[0].new_zeros(len(spins), size, width)
        for s, u in enumerate(dets):
            chosen = u[spins == s]
            if len(chosen):
                directions[spins == s, :, : size - u.shape[2] + 1] = torch.cat(
                    [chosen[:, :, :1], complement(chosen)], dim=2
                )
        return cls(dets, spins, directions, conjugate and not real, real)

    def to_unknowns(self, values: Tensor) -> Tensor:
        """From complex values (..., N, d) to the vector of the eigenproblem."""
        if self.conjugate:
            values = torch.cat([values.real, values.imag], dim=-1)
        return (values.real if self.real else values).flatten(-2)

    def orbitals(self, unknowns: Tensor) -> Tensor:
        """The new first orbitals (N, m), not normalised."""
        values = unknowns.unflatten(0, (len(self.spins), -1))
        values = (
            torch.complex(*values.chunk(2, dim=1))
            if self.conjugate
            else values.to(self.directions.dtype)
        )
        return (self.directions @ values[:, :, None])[:, :, 0]

    def couplings(self, response: Response) -> Tensor:
        """<direction|O|X> as unknowns (2, ..., n), from the response of the determinants to X."""
        first = response.value.new_zeros(*response.value.shape, self.directions.shape[1])
        for s, derivative in enumerate(response.derivative):
            if derivative.shape[-1]:
                first[..., self.spins == s, :] = derivative[..., self.spins == s, :, 0]
        return self.to_unknowns((first[..., None, :] @ self.directions)[..., 0, :].conj())


def _as_seen(
    prepared: Evaluator, variation: Variation
) -> tuple[Blocks, Blocks, Tensor, Tensor, Tensor]:
    """For the kernel: bras, kets, the block that varies in each, and the kets' directions."""
    projector, spins, directions = prepared.projector, variation.spins, variation.directions
    dets = variation.dets
    if len(dets) == 1:
        return (
            dets,
            projector.images(dets),
            spins,
            spins.repeat_interleave(projector.n_images),
            projector.images((directions,))[0],
        )
    split = tuple(directions * (spins == s)[:, None, None] for s in (0, 1))
    targets = projector.images(split)
    if not projector.rotates_spin:
        down = targets[1].abs().sum((1, 2)) > 0
        return dets, projector.images(dets), spins, down.long(), targets[0] + targets[1]
    # One generalised block: move the orbital that varies to the front, with the sign that costs.
    up, total = dets[0].shape[2], dets[0].shape[2] + dets[1].shape[2]

    def to_front(block: Tensor, which: Tensor) -> Blocks:
        if 0 < up < total:
            swapped = block.clone()
            swapped[:, :, 0], swapped[:, :, up] = block[:, :, up], -block[:, :, 0]
            block = torch.where(which[:, None, None] == 1, swapped, block)
        return (block,)

    ket_spins = spins.repeat_interleave(projector.n_images)
    bras, kets = (
        to_front(prepared.bras(dets)[0], spins),
        to_front(projector.images(dets)[0], ket_spins),
    )
    return bras, kets, 0 * spins, 0 * ket_spins, torch.add(*targets[0].chunk(2, dim=2))


def effective_matrices(prepared: Evaluator, variation: Variation, border: int = 0) -> Tensor:
    """H - shift and S over the unknowns, shape (2, n + border, n + border), with a zero border."""
    projector, count, width = (
        prepared.projector,
        len(variation.spins),
        variation.directions.shape[2],
    )
    bras, kets, bra_spins, ket_spins, targets = _as_seen(prepared, variation)
    sources = variation.directions
    if projector.rotates_spin:
        sources = torch.cat(
            [sources * (variation.spins == s)[:, None, None] for s in (0, 1)], dim=1
        )
    parts = len(projector.weights)
    number = torch.arange(len(ket_spins), device=sources.device)
    slots = number // (projector.n_images // parts)  # by determinant, then conjugation
    weights = projector.weights.to(sources).flatten().repeat(count)
    groups = [(tau, number[ket_spins == tau]) for tau in range(len(kets))]
    sorted_kets = [(tau, slots[i], weights[i], take(kets, i), targets[i]) for tau, i in groups]
    side = width * (1 + variation.conjugate)
    like = sources.real if variation.conjugate or variation.real else sources
    result = like.new_zeros(2, count * side + border, count * side + border)

    def work(share: list[int]) -> None:
        for i in share:
            kernel = BraBlocks(prepared.integrals, take(bras, i), int(bra_spins[i]), sources[i])
            row = sources.new_zeros((count - i) * parts, 2, width, width)
            for tau, slot, weight, dets, directions in sorted_kets:
                later = slice(int((slot < i * parts).sum()), None)
                kernel.add_to(
                    row,
                    slot[later] - i * parts,
                    weight[later],
                    take(dets, later),
                    tau,
                    directions[later],
                    prepared.shift,
                )
            row = row.unflatten(0, (-1, parts))
            if variation.conjugate:  # Re x+ (A y + B conj(y)), in real and imaginary parts
                plus, minus = row[:, 0] + row[:, 1], row[:, 0] - row[:, 1]
                row = torch.cat(
                    [
                        torch.cat([plus.real, -minus.imag], -1),
                        torch.cat([plus.imag, minus.real], -1),
                    ],
                    -2,
                )
            else:
                row = row.sum(1).real if variation.real else row[:, 0]
            row[0] = (row[0] + row[0].mH) / 2
            strip, here = row.permute(1, 2, 0, 3).flatten(2), slice(i * side, (i + 1) * side)
            result[:, here, here.start : count * side] = strip
            result[:, here.stop : count * side, here] = strip[:, :, side:].mH

    over_bras(work, count, sources.device)
    sum_over_ranks(result)
    return result
