"""<I|H^2|J> in O(o^2 v^3) a pair.

H maps a determinant to its single and double excitations, with its MO integrals as amplitudes.
So the element is an overlap of two such expansions. By Wick's theorem, each side first contracts
with itself, to an energy e and a Fock block F. What remains joins the two sides, through inv(A) for
holes and Z = V_I+ (1 - G) V_J for particles:

    <H^2> / S = e_I e_J + F_I (inv(A) Z) F_J + W_I (inv(A) Z)^2 W_J / 4.

This is a polynomial in A with V_J held fixed, so singular pairs are split as everywhere else. It
also holds for <I|H M H|J> with a one-body map M, which only moves the ket's orbitals.
"""

import math
from collections.abc import Callable, Iterator
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import torch
from torch import Tensor

from nosd_torch.kernels.linalg import generalise
from nosd_torch.kernels.mo_basis import MOIntegrals, local_energies
from nosd_torch.kernels.pairs import Pairs, project
from nosd_torch.kernels.types import Blocks, compiles, take

Doubles = dict[tuple[int, int], Tensor]
Shapes = list[tuple[int, int]]  # the numbers of occupied and empty orbitals in each block

_LARGE_BLOCK = 30_000
"""From this many amplitudes in a block of W, torch's GEMMs run at the compiled loop's rate."""

_MOST_LANES = 16

_COST_PER_PRODUCT = 5.0
"""A complex product is four real multiply-adds, which run at four fifths of a large GEMM's rate."""

_COST_PER_PAIR = 5e5
"""The small matrices of a pair, and the passes over memory."""


def doubles_of(mo: MOIntegrals) -> Doubles:
    """The blocks s <= t of W as [b, a, (i k), c]. Within one spin, i < k."""
    found = {}
    for s, t in combinations_with_replacement(range(len(mo.occupied)), 2):
        block = _packed(mo.doubles(s, t).transpose(1, 2), 2, s == t)
        if block.numel():
            found[s, t] = block.contiguous()
    return found


def _packed(values: Tensor, dim: int, same_spin: bool) -> Tensor:
    """Join the hole axes `dim` and `dim + 1` into one. For equal spins, only i < k is kept."""
    if not same_spin:
        return values.flatten(dim, dim + 1)
    i, k = torch.triu_indices(values.shape[dim], values.shape[dim], 1, device=values.device)
    return values.flatten(dim, dim + 1).index_select(dim, i * values.shape[dim] + k)


class Expansions(NamedTuple):
    """H|J> for K kets, in groups that share one set of MO integrals.

    After a one-body map, the occupied orbitals are `occupied` R, and the empty ones are `empty`
    plus those occupied ones times `offsets`.
    """

    occupied: Blocks  # (K, m, o): orthonormal
    empty: Blocks  # (K, v, m): transposed
    holes: Blocks  # (K, o, o): inv(R)
    offsets: Blocks  # (K, o, v)
    mo: MOIntegrals  # conjugated, one for each group
    doubles: Doubles
    n_conjugates: int  # 2 if each group is followed by its complex conjugate, or else 1

    @property
    def group(self) -> int:
        """The number of kets that share their MO integrals."""
        return len(self.occupied[0]) // len(self.mo.energy)

    @property
    def sharing(self) -> int:
        """The number of kets in a row whose MO integrals differ at most by conjugation."""
        return self.n_conjugates * self.group


def _doubles_products(shapes: Shapes, rotated: bool) -> tuple[int, int]:
    """The complex products in the term of two W, by `_gram` and by the compiled loop."""
    blocks = []  # of W: the pairs of holes, and the two ranges of particles
    in_loop = 0
    for s, t in combinations_with_replacement(range(len(shapes)), 2):
        (first, a), (second, c) = shapes[s], shapes[t]
        holes = math.comb(first, 2) if s == t else first * second
        blocks.append((holes, a, c))
        # Two transformations of each side. A rotation doubles the range of each new index.
        particles = math.comb(a, 2) if s == t else a * c
        kept = 0.5 if s == t else 1
        spread = 2 + 4 * kept if rotated else 1 + kept
        in_loop += int(spread * (holes * a * c * max(a, c) + particles * max(first, second) ** 3))
    meetings = list(zip(blocks, blocks, strict=True))
    if rotated:  # every block meets every other, and the up-down blocks meet twice
        meetings = [*product(blocks, blocks), (blocks[1], blocks[1])]
    return sum(b * c * (h * a + g * d + h * g) for (h, a, c), (g, b, d) in meetings), in_loop


def _loop_products(shapes: Shapes, rotated: bool, sharing: int, like: Tensor) -> float | None:
    """The products for a pair in the compiled loop, or None if torch serves these kets better.

    The loop gives each of the `sharing` kets one SIMD lane, and pays for the empty lanes too.
    """
    if sharing == 1 or not compiles(like.device):
        return None
    from nosd_torch.kernels.fused.lanes import VECTOR_BYTES

    lanes = VECTOR_BYTES // like.real.element_size()
    by_gram, in_loop = _doubles_products(shapes, rotated)
    paid = in_loop * lanes * math.ceil(sharing / lanes) / sharing
    is_small = max(o * v for o, v in shapes) ** 2 < _LARGE_BLOCK
    return paid if is_small or paid < by_gram else None


def _is_fused(kets: Expansions) -> bool:
    rotated = len(kets.occupied) < len(kets.mo.occupied)
    return _loop_products(kets.mo.shapes, rotated, kets.sharing, kets.occupied[0]) is not None


class _Groups:
    """Rearranges a grid (B, K, ...) by the kets' groups, as (groups, pairs of each, ...)."""

    def __init__(self, pairs: Pairs, kets: Expansions) -> None:
        group = kets.group
        self.bras = len(pairs.overlap)
        self.regular = pairs.origin is None
        self.n_conjugates = kets.n_conjugates
        self.group = group if self.regular else 1
        self.fused = self.regular and _is_fused(kets)
        first = pairs.columns.start // group
        self.index: slice | Tensor = slice(first, pairs.columns.stop // group)
        if pairs.origin is not None:
            self.index = first + pairs.origin.T.flatten() // group

    def by_group(self, values: Tensor) -> Tensor:
        swapped = values.unflatten(1, (values.shape[1] // self.group, self.group)).transpose(0, 1)
        return swapped.flatten(1, 2) if self.regular else swapped.flatten(0, 1)

    def of_groups(self, tables: Tensor, values: Tensor) -> Tensor:
        """Multiply each matrix of a grid (B, K, ...) from the left by its group's table."""
        if not self.regular:
            return tables.unflatten(0, (-1, self.bras)).transpose(0, 1) @ values
        return (tables[:, None] @ values.unflatten(1, (-1, self.group))).flatten(1, 2)

    def by_bra(self, values: Tensor) -> Tensor:
        count = values.shape[0] * values.shape[1] // (self.bras * self.group)
        swapped = values.reshape(count, self.bras, self.group, *values.shape[2:])
        return swapped.transpose(0, 1).flatten(1, 2)


def _gram(left: Tensor, first: Tensor, second: Tensor, right: Tensor, groups: _Groups) -> Tensor:
    """einsum("nahc,nkab,nkcd,kbgd->nkhg", left, first, second, right by ket)."""
    # Three GEMMs, laid out so that only the tables are copied, and nothing that has a ket's index.
    (count, _, h, c), (_, b, g, _) = left.shape, right.shape
    moved = first.mT.flatten(1, 2) @ left.mT.flatten(2)  # [n, (k b), (c h)]
    rows = right[groups.index].transpose(1, 2).flatten(1, 2)  # [f, (g b), d]
    met = groups.of_groups(rows, second.mT.contiguous())  # [n, k, (g b), c]
    return (met.view(count, -1, g, b * c) @ moved.view(count, -1, b * c, h)).mT


def _spin_blocks(
    blocks: Blocks, rows: list[int], columns: list[int]
) -> Callable[[int, int], Tensor]:
    """Look up a matrix by the spins of its rows and columns. Only rotated kets join two spins."""
    if len(blocks) == len(rows):
        return lambda s, t: blocks[s]
    return lambda s, t: blocks[0].split(rows, -2)[s].split(columns, -1)[t]


def _minors(a: Callable[[int, int], Tensor], spins: tuple[int, ...], rotated: bool) -> Tensor:
    """The 2 x 2 minors (B, K, h, g) of inv(A), between the pairs of holes of two blocks of W."""
    s, t, u, w = spins
    minors = torch.einsum("nkji,nklh->nkihjl", a(u, s), a(w, t))
    if s == t or u == w:
        minors = minors - (minors.transpose(2, 3) if s == t else minors.transpose(4, 5))
    elif rotated:
        minors = minors - torch.einsum("nkjh,nkli->nkihjl", a(u, t), a(w, s))
    return _packed(_packed(minors, 4, u == w), 2, s == t)


def _double_terms(
    mo: MOIntegrals,
    left: Doubles,
    right: Doubles,
    inverse: Blocks,
    particles: Blocks,
    groups: _Groups,
) -> Iterator[Tensor]:
    """W_I (inv(A) Z)^2 W_J / 4, block by block."""
    o, v = map(list, zip(*mo.shapes, strict=True))
    a = _spin_blocks(inverse, o, o)
    z = _spin_blocks(particles, v, v)
    rotated = len(inverse) < len(o)
    if groups.fused:
        from nosd_torch.kernels.fused.doubles import fused_doubles

        shared = {spins: x[groups.index][:: groups.n_conjugates] for spins, x in right.items()}
        maps = generalise(particles)[0], generalise(inverse)[0]
        sharing = groups.n_conjugates, groups.group
        yield fused_doubles((left, shared), maps, sharing, mo.shapes, rotated)
        return
    for (s, t), (u, w) in product(left, right) if rotated else zip(left, right, strict=True):
        # Each way of joining the particles, as its factor, two overlaps and the kets' amplitudes.
        ways = [(0.5 if s == t and u == w else 1.0, z(s, u), z(t, w), right[u, w])]
        if rotated and s != t and u != w:
            ways.append((-1.0, z(s, w), z(t, u), right[u, w].transpose(1, 3)))
        minors = _minors(a, (s, t, u, w), rotated)
        for factor, first, second, table in ways:
            gram = _gram(left[s, t], first, second, table, groups)
            yield factor * (minors * gram).sum((2, 3))


def kets_together(kets: Expansions) -> int:
    """The number of kets in a row that `square_elements` must get in one grid."""
    return kets.sharing if _is_fused(kets) else kets.group


def square_numbers(kets: Expansions) -> int:
    """How many numbers `square_elements` holds in memory for each pair."""
    largest = max((x[0].numel() for x in kets.doubles.values()), default=0)
    small = sum(
        3 * v.shape[1] ** 2 + 12 * u[0].numel()
        for u, v in zip(kets.occupied, kets.empty, strict=True)
    )
    holes = max((x.shape[2] ** 2 for x in kets.doubles.values()), default=0)
    if not _is_fused(kets):
        return small + 4 * holes + 5 * largest
    # The loop's two maps span both spins. They are held twice, and twice more padded to the lanes.
    maps = sum(sum(counts) ** 2 for counts in zip(*kets.mo.shapes, strict=True))
    return small + maps * (2 + 2 * math.ceil(_MOST_LANES / kets.sharing))


def square_cost(shapes: Shapes, rotated: bool, sharing: int, like: Tensor) -> float:
    """The cost of one pair in `square_elements`, in the unit of `elements.gradient_cost`.

    `shapes` are those of the bra, `sharing` is as in `Expansions`, and `like` sets the precision.
    """
    doubles = (
        _loop_products(shapes, rotated, sharing, like) or _doubles_products(shapes, rotated)[0]
    )
    local = 2 * sum(o * v for o, v in shapes) ** 2
    small = sum((o + v) ** 3 for o, v in shapes) * (4 if rotated else 1)
    return _COST_PER_PRODUCT * (doubles + local + small) + _COST_PER_PAIR


def square_elements(mo: MOIntegrals, doubles: Doubles, kets: Expansions, pairs: Pairs) -> Tensor:
    """<I|(H - shift) M (H - shift)|J> / (<I|J> det R), shape (B, K)."""
    occupied, virtual = mo.spaces(pairs.kets)
    groups = _Groups(pairs, kets)
    own = pairs.amplitudes()
    inverse, amplitudes, particles = [], [], []
    for s, t in enumerate(own):
        empty = pairs.of_kets(kets.empty[s])
        crossed = project(empty, occupied[s])
        inverse.append(pairs.of_kets(kets.holes[s]) @ pairs.inverse[s])
        amplitudes.append(pairs.of_kets(kets.offsets[s]) + inverse[s] @ crossed.mT)
        particles.append((project(empty, virtual[s]) - crossed @ t).mT)
    whole = kets.mo
    theirs = MOIntegrals(
        take(whole.occupied, groups.index),
        take(whole.virtual, groups.index),
        *(x[groups.index] for x in whole[2:]),
    )
    bra_energy, bra_fock = local_energies(mo, own)
    ket_energy, ket_fock = local_energies(theirs, tuple(map(groups.by_group, amplitudes)))
    total = bra_energy * groups.by_bra(ket_energy)
    for a, left, z, right in zip(inverse, bra_fock, particles, ket_fock, strict=True):
        total += (a @ left @ z * groups.by_bra(right)).sum((2, 3))
    for term in _double_terms(mo, doubles, kets.doubles, tuple(inverse), tuple(particles), groups):
        total += term
    return total
