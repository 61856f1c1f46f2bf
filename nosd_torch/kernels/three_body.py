"""Spin-summed densities of two and three bodies, with one annihilator dressed by the interaction.

With the spins of p and s alike, and those of q and t, and of r and u, the density is

    D[p, q, r, s, t, u] = <p+ q+ r+ u t s>.

The dressed density has (sk|ij) i+ j k in place of s. That is the interaction's part of [s, H], and
the only form in which NEVPT2 needs a four-body density.

For a bra B and a ket U, let theta = U inv(B+ U). By Wick's theorem, D is a determinant of three
factors theta, with the bra's orbitals as its creators. In the dressed density, i+ is contracted
either with j or k, which turns one factor into Fock matrix times theta, or with t or u, which ties
two factors together. So both densities are the product of a two-body factor and one more theta,
made antisymmetric. The kets are summed first, by one GEMM for each bra, and the bra's orbitals
then enter once. All this is done for a few values of s at a time, in memory of the order m^5.

Below, a `Line` is a block of theta: the spin of the bra's orbital, and that of the annihilator.
They differ only for a ket whose spins are rotated.
"""

from collections.abc import Callable
from functools import cache
from itertools import combinations, permutations, product

import torch
from torch import Tensor

from nosd_torch.kernels.densities import theta_blocks, weighted_grids
from nosd_torch.kernels.types import Blocks

Line = tuple[int, int]
_Thetas = dict[Line, Tensor]  # (B, K, o, m)
_Factor = Callable[[Line, Line], Tensor]  # gives [bra, ket, i, j, s, t]


def bra_numbers(bras: Blocks, rank: int, n_rows: int) -> int:
    """How many numbers `add_density` holds in memory for each bra."""
    size = bras[0].shape[1]
    electrons = sum(u.shape[2] for u in bras)
    return int(n_rows * (4 * electrons * size ** (2 * rank - 2) + electrons * size**2))


def _plain_factor(theta: _Thetas, rows: slice, share: float) -> _Factor:
    def factor(first: Line, second: Line) -> Tensor:
        return share * theta[first][:, :, :, None, rows, None] * theta[second][:, :, None, :, None]

    return factor


def _dressed_factor(theta: _Thetas, halves: Blocks, share: float) -> _Factor:
    """`halves` holds (sk|lj) as [bra, j, s, l, k], for the bra's orbitals l of each spin."""
    fields = {}  # [bra, ket, j, s, l, k], with the orbital j of theta
    for line, block in theta.items():
        half = halves[line[1]]
        shape = *block.shape[:3], *half.shape[2:]
        fields[line] = (block.flatten(1, 2) @ half.flatten(2)).view(shape)
    coulomb = sum(fields[spin, spin].diagonal(dim1=2, dim2=4).sum(-1) for spin in (0, 1))
    assert isinstance(coulomb, Tensor)

    def between(line: Line) -> list[tuple[Tensor, Tensor]]:
        """The field and the theta through which an orbital l of either spin joins a line's ends."""
        joined = (((line[0], spin), (spin, line[1])) for spin in (0, 1))
        return [(fields[a], theta[b]) for a, b in joined if a in theta and b in theta]

    @cache
    def fock_theta(line: Line) -> Tensor:
        total = theta[line] @ coulomb.mT
        for field, block in between(line):
            # einsum("bnislk,bnlk->bnis", field, block)
            exchange = field.flatten(4).flatten(2, 3) @ block.flatten(2)[..., None]
            total = total - exchange.view(total.shape)
        return share * total

    def factor(first: Line, second: Line) -> Tensor:
        total = fock_theta(first)[:, :, :, None, :, None] * theta[second][:, :, None, :, None]
        for field, block in between(second):
            # einsum("bnik,bnjslk,bnlt->bnijst", theta[first], field, block)
            inner = theta[first] @ field.flatten(2, 4).mT
            inner = inner.view(*total.shape[:5], block.shape[2]).flatten(2, 4)
            total -= (inner @ block).view(total.shape)
        return total

    return factor


def _moments(
    bras: Blocks, kets: Blocks, weights: Tensor, rank: int, rows: slice, eri: Tensor | None
) -> dict[tuple[Line, ...], Tensor]:
    """The sums over the kets, as [bra, i, j, k, s, t, u] or, for two bodies, [bra, i, j, s, t]."""
    size = bras[0].shape[1]
    n_rows = len(range(size)[rows])
    electrons = sum(u.shape[2] for u in bras)
    numbers = (2 if len(kets) == 2 else 6) * electrons**2 * size * n_rows
    # The swap of the last two bodies, which follows, doubles the product of three separate factors.
    share = 0.5 if rank == 3 else 1.0
    if eri is not None:
        slab = eri[rows].to(weights)
        halves = tuple(torch.einsum("skij,bil->bjslk", slab, u.conj()).contiguous() for u in bras)
    sums: dict[tuple[Line, ...], Tensor] = {}
    order = rank if eri is None else rank + 1
    for pairs, weight in weighted_grids(bras, kets, weights, 0, order, numbers):
        theta = {
            line: x.view(*x.shape[:2], bras[line[0]].shape[2], size)
            for line, x in theta_blocks(bras, pairs).items()
        }
        factor = cache(
            _plain_factor(theta, rows, share)
            if eri is None
            else _dressed_factor(theta, halves, share)
        )
        for lines in product(theta, repeat=rank):
            if sum(made - taken for made, taken in lines):  # the operator would change M
                continue
            left = factor(*lines[:2]).flatten(2).mT
            right = weight[..., None] * (theta[lines[2]].flatten(2) if rank == 3 else 1)
            if lines in sums:
                sums[lines].baddbmm_(left, right)
            else:
                sums[lines] = left @ right

    def arranged(lines: tuple[Line, ...]) -> Tensor:
        i, j, *k = (bras[made].shape[2] for made, _ in lines)
        if rank == 2:
            return sums[lines].view(len(weights), i, j, n_rows, size)
        return sums[lines].view(len(weights), i, j, n_rows, size, *k, size).movedim(5, 3)

    return {lines: arranged(lines) for lines in sums}


def _antisymmetrised(moments: dict[tuple[Line, ...], Tensor], spins: tuple[int, ...]) -> Tensor:
    """The block in which the bra's orbitals and the annihilators both have these spins."""
    rank = len(spins)
    direct = moments[tuple(zip(spins, spins, strict=True))]
    total = direct.clone(memory_format=torch.contiguous_format)
    for order in list(permutations(range(rank)))[1:]:
        lines = tuple((spins[x], spin) for x, spin in zip(order, spins, strict=True))
        if lines in moments:
            sign = (-1) ** sum(a > b for a, b in combinations(order, 2))
            moved = moments[lines].movedim(tuple(range(1, rank + 1)), tuple(x + 1 for x in order))
            total.add_(moved, alpha=sign)
    return total


def add_density(
    total: Tensor, bras: Blocks, kets: Blocks, weights: Tensor, rows: slice, eri: Tensor | None
) -> None:
    """Add the real part of sum_IJ weights[I, J] <I|...|J> to `total`, for the orbitals s in `rows`.

    Args:
        total: A real tensor [p, q, s, t] or [p, q, r, s, t, u]. For three bodies, the density is
            this tensor plus its copy with (q, t) and (r, u) exchanged.
        bras: Unrestricted determinants, (B, m, o) for each spin.
        kets: Unrestricted or generalised determinants (K, m, o).
        weights: The weight of each pair, (B, K).
        rows: The values of s.
        eri: The integrals (m, m, m, m) that dress s, or None for the plain density.
    """
    rank = total.ndim // 2
    moments = _moments(bras, kets, weights, rank, rows, eri)
    occupied = [spin for spin in (0, 1) if bras[spin].shape[2]]

    def with_creators(spins: tuple[int, ...]) -> Tensor:
        """The block for the first creators' spins, with the bra's orbitals in all the others."""
        if len(spins) == rank:
            return _antisymmetrised(moments, spins)
        result = None
        for spin in occupied:
            block = with_creators((*spins, spin))
            orbitals = bras[spin].conj()[:, None]
            term = orbitals @ block.flatten(len(spins) + 2).flatten(1, len(spins))
            result = term if result is None else result.add_(term)
        assert result is not None
        return result.view(*block.shape[: len(spins) + 1], -1, *block.shape[len(spins) + 2 :])

    for spin in occupied:
        # total += einsum("bpi,bi...->p...", conj(bras), block).real, as one real GEMM
        left, right = (
            torch.view_as_real(x.resolve_conj()).movedim(-1, 0).flatten(0, 2)
            for x in (bras[spin].mT, with_creators((spin,)).flatten(2))
        )
        total.flatten(1).addmm_(left.T, right)
