"""The effective matrices of one EIDOS step."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from nosd_torch.ansatz.projector import Projector
from nosd_torch.kernels.blocks import BraBlocks, block_numbers
from nosd_torch.kernels.integrals import Integrals
from nosd_torch.kernels.linalg import complement, generalise
from nosd_torch.kernels.pairs import Rows, bra_runs, pair_grids
from nosd_torch.kernels.types import Blocks, Response, chunks, take
from nosd_torch.kernels.workers import over_bras, sum_over_ranks
from nosd_torch.observables.evaluator import Evaluator
from nosd_torch.system.hamiltonian.transforms import spin_orbital

_over_spin_orbitals: WeakKeyDictionary[Integrals, Integrals] = WeakKeyDictionary()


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
    def of(
        cls,
        dets: Blocks,
        spins: Tensor,
        conjugate: bool,
        real: bool,
        free: Sequence[bool] = (True, True),
    ) -> "Variation":
        """The variation of the blocks `spins` (N,) of orthonormal determinants (N, m, o).

        In a block that is not `free`, the orbital can only be scaled.
        """
        by_block = {
            s: torch.cat([u[:, :, :1], complement(u)], dim=2) if free[s] else u[:, :, :1]
            for s, u in enumerate(dets)
            if u.shape[2]
        }
        width = max(own.shape[2] for own in by_block.values())
        directions = dets[0].new_zeros(*dets[0].shape[:2], width)
        for s, own in by_block.items():
            directions[:, :, : own.shape[2]] += own * (spins == s)[:, None, None]
        return cls(dets, spins, directions, conjugate and not real, real)

    def to_unknowns(self, values: Tensor) -> Tensor:
        """From complex values (..., N, d) to the vector of the eigenproblem."""
        if self.conjugate:
            values = torch.cat([values.real, values.imag], dim=-1)
        return (values.real if self.real else values).flatten(-2)

    def orbitals(self, unknowns: Tensor) -> Tensor:
        """The new first orbitals (N, m), not normalised, from a vector of unknowns (n,)."""
        values = unknowns.unflatten(0, (len(self.spins), -1))
        if self.conjugate:
            values = torch.complex(*values.chunk(2, dim=1))
        return (self.directions @ values.to(self.directions.dtype)[:, :, None])[:, :, 0]

    def couplings(self, response: Response) -> Tensor:
        """<direction|O|X> as unknowns (2, ..., n), from the response of the determinants to X."""
        blocks = enumerate(response.derivative)
        terms = [d[..., 0] * (self.spins == s)[:, None] for s, d in blocks if d.shape[-1]]
        first = torch.stack(terms).sum(0)
        return self.to_unknowns((first[..., None, :] @ self.directions)[..., 0, :].conj())


def with_border(couplings: Tensor, last: Tensor) -> Tensor:
    """Append `last` (...), the coupling to one more unknown, to `couplings` (..., n)."""
    return torch.cat([couplings, (last if couplings.is_complex() else last.real)[..., None]], -1)


class _Seen(NamedTuple):
    """A variation in the form that the kernel takes, with the kets' symmetry images written out."""

    integrals: Integrals
    bras: Blocks
    sources: Tensor  # (N, m, d): the bras' directions
    spins: list[int]  # the block that varies in each bra
    kets: Blocks
    targets: Tensor  # (K, m, d)


def _as_seen(prepared: Evaluator, variation: Variation) -> _Seen:
    projector, integrals = prepared.projector, prepared.integrals
    dets, spins, directions = variation.dets, variation.spins, variation.directions
    if not projector.rotates_spin:
        targets = projector.images((directions,) * len(dets))[0]
        return _Seen(integrals, dets, directions, spins.tolist(), projector.images(dets), targets)
    # One generalised block: move the orbital that varies to the front, with the sign that costs.
    up, down = (u.shape[2] for u in dets)

    def to_front(block: Tensor, which: Tensor) -> Blocks:
        if up and down:
            swapped = block.clone()
            swapped[:, :, 0], swapped[:, :, up] = block[:, :, up], -block[:, :, 0]
            block = torch.where(which[:, None, None] == 1, swapped, block)
        return (block,)

    if integrals not in _over_spin_orbitals:
        _over_spin_orbitals[integrals] = spin_orbital(integrals)
    split = tuple(directions * (spins == s)[:, None, None] for s in (0, 1))
    return _Seen(
        _over_spin_orbitals[integrals],
        to_front(generalise(dets)[0], spins),
        torch.cat(split, dim=1),
        [0] * len(spins),
        to_front(projector.images(dets)[0], spins.repeat_interleave(projector.n_images)),
        torch.add(*projector.images(split)[0].chunk(2, dim=2)),
    )


class _Kets(NamedTuple):
    """The images in which one block varies, in groups that add up to one slot of a row."""

    slots: list[int]  # by determinant, then conjugation
    places: Tensor  # the same on the device
    dets: Blocks
    targets: Tensor  # (K, d, m): transposed, and weighted


def _by_block(projector: Projector, seen: _Seen, like: Tensor) -> dict[int, _Kets]:
    flips = 1 + abs(projector.flip)
    conjugates = 2 if projector.conjugate else 1
    weights = projector.weights_like(seen.targets).flatten().repeat(len(seen.spins))
    targets = (seen.targets * weights[:, None, None]).mT
    heads = len(seen.spins) * conjugates * flips
    found = {}
    for tau in range(len(seen.kets)):
        chosen = [
            k for k in range(heads) if seen.spins[k // flips // conjugates] ^ k % flips == tau
        ]
        if chosen:
            index = torch.tensor(chosen, device=like.device)
            *dets, own = (
                x.unflatten(0, (heads, -1))[index].flatten(0, 1).to(like.dtype).contiguous()
                for x in (*seen.kets, targets)
            )
            found[tau] = _Kets([k // flips for k in chosen], index // flips, tuple(dets), own)
    return found


def _over_unknowns(variation: Variation, rows: Tensor) -> Tensor:
    """From blocks (2, B, N, conjugation, d, d) to rows of the matrices (2, B, side, N * side)."""
    if variation.conjugate:  # Re x+ (A y + B conj(y)), in real and imaginary parts
        plus, minus = rows[:, :, :, 0] + rows[:, :, :, 1], rows[:, :, :, 0] - rows[:, :, :, 1]
        halves = torch.cat([plus.real, -minus.imag], -1), torch.cat([plus.imag, minus.real], -1)
        rows = torch.cat(halves, -2)
    else:
        rows = rows.sum(3).real if variation.real else rows[:, :, :, 0]
    return rows.transpose(2, 3).flatten(3)


def _mirror(matrices: Tensor) -> None:
    """Fill the lower triangles from the upper ones, in place."""
    size = matrices.shape[1]
    for part in chunks(size, 32 * size * matrices.element_size(), matrices.device):
        corner = matrices[:, part, part].triu()
        corner.diagonal(dim1=1, dim2=2).div_(2)
        matrices[:, part, part] = corner + corner.mH
        matrices[:, part.stop :, part] = matrices[:, part, part.stop :].mH


def effective_matrices(
    prepared: Evaluator, variation: Variation, border: int = 0, *, single: bool = False
) -> Tensor:
    """H - shift and S over the unknowns, shape (2, n + border, n + border), with a zero border."""
    projector = prepared.projector
    seen = _as_seen(prepared, variation)
    sources = seen.sources.to(torch.complex64) if single else seen.sources
    count, _, width = sources.shape
    device = sources.device
    conjugates = 2 if projector.conjugate else 1
    kets = _by_block(projector, seen, sources)
    group = projector.factors[1].n_images
    side = width * (2 if variation.conjugate else 1)
    like = sources.real if variation.conjugate or variation.real else sources
    result = like.new_zeros(2, count * side + border, count * side + border)
    strips = result[:, : count * side, : count * side].unflatten(1, (count, side))
    per_bra, per_pair = block_numbers(seen.integrals, seen.bras)

    def fill(first: int, rows: Rows, sigma: int) -> None:
        bras = take(seen.bras, rows)
        kernel = BraBlocks(seen.integrals, bras, sigma, sources[rows], prepared.shift)
        found = sources.new_zeros(2, len(kernel.energy), (count - first) * conjugates, width, width)
        for tau, (slots, index, dets, targets) in kets.items():
            start = group * bisect_left(slots, first * conjugates)
            for pairs in pair_grids(
                kernel.bras, dets, order=4, numbers=per_pair, start=start, group=group
            ):
                place = index[pairs.columns.start // group : pairs.columns.stop // group]
                blocks = kernel.blocks(pairs, tau, pairs.of_kets(targets), group)
                found[:, :, place - first * conjugates] += blocks
        found = found.unflatten(2, (-1, conjugates))
        strips[:, rows, :, first * side :] = _over_unknowns(variation, found)

    def work(share: list[int]) -> None:
        numbers = per_bra + per_pair * len(seen.targets) // len(kets)
        for sigma in range(len(seen.bras)):
            varied = [i for i in share if seen.spins[i] == sigma]
            for first, rows in bra_runs(varied, numbers, sources, count):
                fill(first, rows, sigma)

    over_bras(work, count, device)
    sum_over_ranks(result)
    _mirror(result)
    return result
