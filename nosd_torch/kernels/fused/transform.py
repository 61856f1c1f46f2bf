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
    add_product,
    imaginary_parts,
    load,
    real_parts,
    splat,
    store,
    transpose_lanes,
)
from nosd_torch.kernels.fused.matrices import inlined
from nosd_torch.kernels.fused.tables import (
    PANEL_ROWS,
    as_strips,
    as_table,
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


@compiled
def _empty_indices(
    w: Any, half: Any, pairs: Any, sizes: Any, tables: Any, coupling: Any, fields: Any
) -> None:
    """Finish the pairs (P, 2) of one spin block with another, or with itself.

    sizes: m; and for each of the two blocks its first occupied orbital, its empty orbitals and its
    first excitation.
    tables: V^T (v, m) of both blocks, and O^T (n, m) of all occupied orbitals.
    coupling (X, X, 2) gets these pairs' blocks of W, and fields (n, m, 2) their part of O+ (J - K).
    """
    m, first, v, row, first2, v2, column = sizes
    left, right, occupied = tables
    lanes = w.shape[2]
    unit = np.int64(1)
    start = np.int64(0)
    middle, result, own, sums = m * m, 2 * m * m, 3 * m * m, 3 * m * m + 2 * m
    for begin in range(0, len(pairs), lanes):
        some = pairs[begin : begin + lanes]
        _gather(w, half, some, m, row == column and first == first2)
        rows = (start, m, unit)
        table_product(w, (middle, m, unit), right, rows, w, (start, unit, m), (v2, m, m), False)
        table_product(w, (result, v2, unit), left, rows, w, (middle, unit, m), (v, m, v2), False)
        for lane in range(len(some)):
            for k in range(2 * m):
                place = 2 * (np.int64(some[lane, k // m]) * m + k % m)
                w[own + k, 0, lane], w[own + k, 1, lane] = occupied[place], occupied[place + 1]
        for q in range(m):
            x = y = splat(w, 0, 0)
            for s in range(m):
                x = add_product(x, load(w, q * m + s), load(w, own + m + s))
                y = add_product(y, load(w, s * m + q), load(w, own + s))
            store(w, sums + q, x)
            store(w, sums + m + q, y)
        for lane in range(len(some)):
            for k in range(2 * m):
                for part in range(2):
                    fields[some[lane, k // m], k % m, part] += w[sums + k, part, lane]
            top = row + (np.int64(some[lane, 0]) - first) * v
            side = column + (np.int64(some[lane, 1]) - first2) * v2
            _scatter(w, (result, v, v2, v2, unit), lane, coupling, (top, side))
            _scatter(w, (result, v2, v, unit, v2), lane, coupling, (side, top))


@cache
def _pair_groups(counts: tuple[int, ...]) -> dict[tuple[int, int], Any]:
    """The pairs i < j (P, 2) of occupied orbitals, by their spin blocks."""
    spins = np.repeat(np.arange(len(counts)), counts)
    pairs = np.column_stack(np.triu_indices(len(spins), 1))
    return {
        blocks: pairs[(spins[pairs] == blocks).all(1)].astype(np.uint64)
        for blocks in combinations_with_replacement(range(len(counts)), 2)
    }


def transform_two_body(two_body: Dense, dets: Blocks, virtual: Blocks) -> tuple[Tensor, Tensor]:
    """W (B, X, X) in the precision of the orbitals, and O+ (J - K) (B, n, m) in double.

    `dets` (B, m, o_s) and `virtual` (B, m, v_s) are the MO bases. One tensor serves all spins.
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
    for bra in range(count):
        adjoint = as_table(occupied[bra].conj())
        strips = as_strips(adjoint.reshape(n, size, 2).swapaxes(1, 2).reshape(2 * n, size))
        _occupied_indices(work, integrals.numpy(), strips, adjoint, half)
        empty = [as_table(v[bra].T) for v in virtual]
        own = as_table(occupied[bra])
        out = torch.view_as_real(coupling[bra]).numpy(), torch.view_as_real(fields[bra]).numpy()
        for (s, t), pairs in groups.items():
            sizes = (size, *blocks[s], *blocks[t])
            _empty_indices(work, half, pairs, sizes, (empty[s], empty[t], own), *out)
    return coupling, fields
