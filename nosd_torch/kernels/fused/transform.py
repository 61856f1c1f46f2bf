"""Transform dense integrals to one bra's MO basis, in a compiled loop.

That needs (iq|js) for the occupied orbitals i and j, and then both other indices in the empty
ones. (iq|js) = (js|iq) halves the first part, which has a pair q >= s in each lane. Antisymmetry
halves the second, which has a pair i < j in each lane. Sums over pairs are in double precision.
"""

from functools import cache
from itertools import combinations_with_replacement
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from nosd_torch.kernels.fused.cache import compiled
from nosd_torch.kernels.fused.lanes import (
    VECTOR_BYTES,
    imaginary_parts,
    load,
    real_parts,
    store,
    transpose_lanes,
)
from nosd_torch.kernels.fused.matrices import inlined, product
from nosd_torch.kernels.fused.tables import (
    PANEL_ROWS,
    as_strips,
    as_tables,
    strip_product,
    table_product,
)
from nosd_torch.kernels.integrals import Dense
from nosd_torch.kernels.types import Blocks

_tiles: WeakKeyDictionary[Dense, dict[torch.dtype, Tensor]] = WeakKeyDictionary()


def _tiled(two_body: Dense, dtype: torch.dtype) -> Tensor:
    """(pq|rs) as [tile, p // 2, r, p % 2, lane], with the pairs q >= s along tiles and lanes."""
    held = _tiles.setdefault(two_body, {})
    if dtype not in held:
        tensor = two_body.tensors[0]
        lanes = VECTOR_BYTES // dtype.itemsize
        q, s = torch.tril_indices(len(tensor), len(tensor), device="cpu")
        padding = 0, 0, 0, len(tensor) % 2, 0, -len(q) % lanes
        packed = torch.nn.functional.pad(tensor[:, q, :, s].to(dtype), padding)
        packed = packed.unflatten(1, (-1, 2)).unflatten(0, (-1, lanes))
        held[dtype] = packed.permute(0, 2, 4, 3, 1).contiguous()
    return held[dtype]


@compiled
def _occupied_indices(w: Any, integrals: Any, strips: Any, occupied: Any, out: Any) -> None:
    """out[tile, i, j] = (iq|js), from the `_tiled` integrals and the table conj(O)^T (n, m).

    `strips` holds that table too, with a row for the real and one for the imaginary part.
    """
    tiles, couples, m = integrals.shape[:3]
    n = out.shape[1]
    unit, start = np.int64(1), np.int64(0)
    row = 2 * couples
    for tile in range(tiles):
        for p in range(couples):  # w[j, p] = sum_r conj(O[r, j]) (pq|rs), for two p at a time
            for j in range(0, n, PANEL_ROWS // 2):
                y = strip_product(strips, 2 * j * m, integrals, (tile * couples + p) * m, m)
                for k in range(PANEL_ROWS // 2):
                    place = (j + k) * row + 2 * p
                    store(w, place, real_parts(y[2 * k], y[2 * k + 1]))
                    store(w, place + 1, imaginary_parts(y[2 * k], y[2 * k + 1]))
        result, left = (tile * n * n, n, unit), (start, m, unit)
        table_product(out, result, occupied, left, w, (start, unit, row), (n, m, n), False)


@inlined
def _gather(w: Any, half: Any, pairs: Any, m: int, same_spin: bool) -> None:
    """w[q, s] = (iq|js), less (is|jq) for equal spins, with a pair (i, j) in each lane."""
    lanes, n = w.shape[2], half.shape[1]
    own, across = m * m, m * m + lanes
    q = s = 0
    for tile in range(len(half)):
        for lane in range(len(pairs)):
            i, j = np.int64(pairs[lane, 0]), np.int64(pairs[lane, 1])
            store(w, own + lane, load(half, (tile * n + i) * n + j))
            store(w, across + lane, load(half, (tile * n + j) * n + i))
        transpose_lanes(w, own)
        transpose_lanes(w, across)
        for source in range(min(lanes, m * (m + 1) // 2 - tile * lanes)):
            x, y = load(w, own + source), load(w, across + source)
            store(w, q * m + s, x - y if same_spin else x)
            store(w, s * m + q, y - x if same_spin else y)
            q, s = (q + 1, 0) if s == q else (q, s + 1)


@inlined
def _scatter(w: Any, block: Any, lane: int, coupling: Any, corner: Any) -> None:
    """Copy one lane's block of `w` (place, rows, columns, strides) to a corner of W."""
    place, rows, columns, row_stride, column_stride = block
    for a in range(rows):
        row = np.uint64(corner[0] + a)
        for b in range(columns):
            source = np.uint64(place + a * row_stride + b * column_stride)
            column = np.uint64(corner[1] + b)
            coupling[row, column, 0] = w[source, 0, np.uint64(lane)]
            coupling[row, column, 1] = w[source, 1, np.uint64(lane)]


@inlined
def _to_empty(w: Any, target: int, source: int, scratch: int, space: Any, count: int) -> None:
    """target[a, x] = sum_q V[q, a] source[x, q], for `count` values of x.

    `space` has an order of the rows of V, in which any rows of a unit matrix come first; the
    transposed table of the other rows; and its shape.
    """
    order, table, v, dense = space
    m = len(order)
    unit = np.int64(1)
    for k in range(m):
        row = target + k * count if k < m - dense else scratch + (k - m + dense) * count
        for x in range(count):
            store(w, row + x, load(w, source + x * m + order[k]))
    left, right = (np.int64(0), dense, unit), (scratch, count, unit)
    table_product(w, (target, count, unit), table, left, w, right, (v, dense, count), dense < m)


@compiled
def _empty_indices(
    w: Any, half: Any, pairs: Any, sizes: Any, tables: Any, coupling: Any, fields: Any
) -> None:
    """Finish the pairs (P, 2) of one spin block with another, or with itself.

    sizes: m; and for each of the two blocks its first occupied orbital, its empty orbitals and its
    first excitation.
    tables: the empty spaces of both blocks for `_to_empty`, and O^T (n, m, 2) of all blocks.
    coupling (X, X, 2) gets these pairs' blocks of W, and fields (n, m, 2) their part of O+ (J - K).
    """
    m, first, v, row, first2, v2, column = sizes
    left, right, occupied = tables
    lanes = w.shape[2]
    unit, start = np.int64(1), np.int64(0)
    middle, scratch = m * m, 2 * m * m
    for begin in range(0, len(pairs), lanes):
        some = pairs[begin : begin + lanes]
        _gather(w, half, some, m, row == column and first == first2)
        for side, (along, across) in enumerate(((m, unit), (unit, m))):
            for lane in range(len(some)):
                orbital = occupied[some[lane, 1 - side]]
                for k in range(m):
                    w[middle + k, 0, lane], w[middle + k, 1, lane] = orbital[k, 0], orbital[k, 1]
            product(
                w, (scratch, unit, unit), (start, along, across), (middle, unit, unit), (m, m, unit)
            )
            for lane in range(len(some)):
                field = fields[some[lane, side]]
                for k in range(m):
                    field[k, 0] += w[scratch + k, 0, lane]
                    field[k, 1] += w[scratch + k, 1, lane]
        _to_empty(w, middle, start, scratch, right, m)
        _to_empty(w, start, middle, scratch, left, v2)
        for lane in range(len(some)):
            top = row + (np.int64(some[lane, 0]) - first) * v
            edge = column + (np.int64(some[lane, 1]) - first2) * v2
            _scatter(w, (start, v, v2, v2, unit), lane, coupling, (top, edge))
            _scatter(w, (start, v2, v, unit, v2), lane, coupling, (edge, top))


@cache
def _pair_groups(counts: tuple[int, ...]) -> dict[tuple[int, int], Any]:
    """The pairs i < j (P, 2) of occupied orbitals, by their spin blocks."""
    spins = np.repeat(np.arange(len(counts)), counts)
    pairs = np.column_stack(np.triu_indices(len(spins), 1))
    return {
        blocks: pairs[(spins[pairs] == blocks).all(1)].astype(np.uint64)
        for blocks in combinations_with_replacement(range(len(counts)), 2)
    }


def transform_two_body(
    two_body: Dense, dets: Blocks, virtual: Blocks, orders: Blocks = ()
) -> tuple[Tensor, Tensor]:
    """W (B, X, X) in the precision of the orbitals, and O+ (J - K) (B, n, m) in double.

    `dets` (B, m, o_s) and `virtual` (B, m, v_s) are the MO bases. One tensor serves all spins.
    Any `orders` (B, m) are those of `pivoted_complement`, whose unit rows need no products.
    """
    count, size, _ = dets[0].shape
    integrals = _tiled(two_body, dets[0].real.dtype)
    lanes = integrals.shape[4]
    occupied = torch.cat(dets, dim=2).mT
    n = occupied.shape[1]
    blocks = []  # the first occupied orbital, the empty orbitals and the first excitation of each
    first = excitations = 0
    for u, v in zip(dets, virtual, strict=True):
        blocks.append((first, v.shape[2], excitations))
        first += u.shape[2]
        excitations += u.shape[2] * v.shape[2]
    coupling = dets[0].new_zeros(count, excitations, excitations)
    fields = dets[0].new_zeros(count, n, size, dtype=torch.complex128)
    half = integrals.new_empty(len(integrals), n, n, 2, lanes).numpy()
    work = integrals.new_zeros((size + 1) * (3 * size + n + 2 * lanes), 2, lanes).numpy()
    groups = _pair_groups(tuple(u.shape[2] for u in dets))
    spaces = []
    for s, v in enumerate(virtual):
        order = orders[s] if orders else torch.arange(size, device="cpu").repeat(count, 1)
        dense = v.take_along_dim(order[:, v.shape[2] if orders else 0 :, None], dim=1).mT
        spaces.append((order.numpy(), as_tables(dense), dense.shape[1:]))
    own, adjoints = (as_tables(x).reshape(count, n, size, 2) for x in (occupied, occupied.conj()))
    out = [torch.view_as_real(x).numpy() for x in (coupling, fields)]
    for bra in range(count):
        strips = as_strips(adjoints[bra].swapaxes(1, 2).reshape(2 * n, size))
        _occupied_indices(work, integrals.numpy(), strips, adjoints[bra].ravel(), half)
        empty = [(order[bra], table[bra], *shape) for order, table, shape in spaces]
        for (s, t), pairs in groups.items():
            sizes, tables = (size, *blocks[s], *blocks[t]), (empty[s], empty[t], own[bra])
            _empty_indices(work, half, pairs, sizes, tables, out[0][bra], out[1][bra])
    return coupling, fields
