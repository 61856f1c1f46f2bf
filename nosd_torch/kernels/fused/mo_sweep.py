"""The formulas of `kernels.mo_basis` as a compiled loop over the kets of one bra, one ket per lane.

With the bra's MO basis [O|V] for each spin, and a ket U:

    A = O+ U      B = V+ U      t = (B inv(A))^T      F = f + W t      e = E0 + (f + F) . t / 2
    Y = F^T inv(A)^T      Z = e inv(A)^T - t Y
    dH/dU = S conj([O|V]) [Z; Y]      dS/dU = S conj(O) inv(A)^T

An unrotated ket has a block for each spin. A ket that is rotated in spin has one block of all n
columns, with rows of both spins; the blocks of t that flip a spin meet through exchange only.
"""

from typing import Any

import numpy as np

from nosd_torch.kernels.fused.cache import compiled
from nosd_torch.kernels.fused.lanes import (
    add_product,
    add_scaled,
    load,
    prefetch,
    splat,
    store,
    where_less,
)
from nosd_torch.kernels.fused.matrices import accumulate, inlined, product, regular_inverses
from nosd_torch.kernels.fused.tables import TILE_ROWS, table_product


@inlined
def _layout(sizes: Any, s: int, rotated: bool) -> tuple[int, int, int, int, int, int]:
    """Where the rows of spin s lie.

    Returns the bra's occupied and empty orbitals; the columns n of the ket's block; the first row
    of A that is this spin's; and the places of this spin's (m, n) rows and of the block's (n, n).
    """
    m, o = sizes[0], sizes[s + 1]
    before = sizes[1] * s
    if rotated:
        n = sizes[1] + sizes[2]
        return o, m - o, n, before, s * m * n, 0
    return o, m - o, o, 0, before * m, before * m


@inlined
def _matvec(w: Any, y: int, table: Any, start: int, row: int, x: int, shape: Any) -> None:
    """y += T x for a block of `shape` that begins at `start` in a table with rows of `row`."""
    unit = np.int64(1)
    shapes = (shape[0], shape[1], unit)
    table_product(w, (y, unit, unit), table, (start, row, unit), w, (x, unit, unit), shapes, True)


@inlined
def _prefetch_part(ahead: Any, first: int, last: int, parts: int) -> None:
    """Prefetch some of the `parts` of this tile's sums and of the next tile's kets.

    `ahead` holds all kets, all sums and the number of the tile. A large sum's kets and sums do not
    fit in the cache, and the product with W takes long enough to hide their way from memory.
    """
    kets, sums, tile = ahead
    total = kets.shape[1] - 2
    next_ket = min(tile + 1, len(kets) - 1) * (total + 2)
    for i in range(total * first // parts, total * last // parts):
        prefetch(kets, next_ket + i)
        if len(sums):
            prefetch(sums, 2 * (tile * total + i))
            prefetch(sums, 2 * (tile * total + i) + 1)


@inlined
def _local_energy(
    w: Any, t: int, f: int, sizes: Any, rotated: bool, tables: Any, ahead: Any
) -> Any:
    """Fill F from t, both as [row of A, empty orbital] for each spin, and return e - E0."""
    _, fock, coupling, lowering, raising = tables
    zero = splat(w, 0, 0)
    side = len(fock) // 2
    twice = zero
    rows_done = np.int64(0)
    for s in range(len(sizes) - 1):
        o, v, n, first, rows, _ = _layout(sizes, s, rotated)
        own = rows + first * v  # the part of t that keeps the spin
        row = s * sizes[1] * (sizes[0] - sizes[1])
        for i in range(n * v):
            store(w, f + rows + i, zero)
        for i in range(o * v):
            value = splat(w, fock[2 * (row + i)], fock[2 * (row + i) + 1])
            store(w, f + own + i, value)
            twice = add_product(twice, value, load(w, t + own + i))
        for r in range(len(sizes) - 1):
            o2, v2, _, first2, rows2, _ = _layout(sizes, r, rotated)
            start = row * side + r * sizes[1] * (sizes[0] - sizes[1])
            source = t + rows2 + first2 * v2
            for i in range(0, o * v, TILE_ROWS):
                count = min(TILE_ROWS, o * v - i)
                _prefetch_part(ahead, rows_done, rows_done + count, side * (len(sizes) - 1))
                rows_done += count
                _matvec(w, f + own + i, coupling, start + i * side, side, source, (count, o2 * v2))
    if rotated:
        o, v, _, _, _, _ = _layout(sizes, np.int64(0), rotated)
        o2, v2, _, _, lowered, _ = _layout(sizes, np.int64(1), rotated)
        raised = o * v
        start = np.int64(0)
        _matvec(w, f + lowered, lowering, start, o2 * v, t + raised, (o * v2, o2 * v))
        _matvec(w, f + raised, raising, start, o * v2, t + lowered, (o2 * v, o * v2))
    for s in range(len(sizes) - 1):
        _, v, n, _, rows, _ = _layout(sizes, s, rotated)
        for i in range(rows, rows + n * v):
            twice = add_product(twice, load(w, f + i), load(w, t + i))
    return add_scaled(zero, 0.5, twice)


@inlined
def _add_derivatives(
    w: Any, places: Any, sizes: Any, rotated: bool, orbitals: Any, energy: Any, sums: Any, at: Any
) -> None:
    """Add dH/dU and dS/dU to `sums` at the two places `at`. inv(A) holds the pair's weight."""
    t, f, inverse, y, z, scratch = places
    m = sizes[0]
    unit = np.int64(1)
    zero = splat(w, 0, 0)
    for s in range(len(sizes) - 1):
        o, v, n, first, rows, square = _layout(sizes, s, rotated)
        lower = (y + rows + o * n, n, unit)
        product(w, lower, (f + rows, unit, v), (inverse + square, unit, n), (v, n, n))
        if first == 0 and (s == 0 or not rotated):
            for i in range(n):
                for j in range(n):
                    store(w, z + square + i * n + j, energy * load(w, inverse + square + j * n + i))
        product(w, (scratch, n, unit), (t + rows, v, unit), lower, (n, v, n))
        accumulate(w, z + square, zero - splat(w, 1, 0), w, scratch, n * n)
    for s in range(len(sizes) - 1):
        o, v, n, first, rows, square = _layout(sizes, s, rotated)
        for i in range(o * n):
            store(w, y + rows + i, load(w, z + square + first * n + i))
        back = (s * m * m, unit, m)
        by_h, by_s = (at[0] + rows, n, unit), (at[1] + rows, n, unit)
        table_product(sums, by_h, orbitals, back, w, (y + rows, n, unit), (m, m, n), True)
        transposed = (inverse + square + first, unit, n)
        table_product(sums, by_s, orbitals, back, w, transposed, (m, o, n), True)


@compiled
def mo_sweep(w: Any, sizes: Any, tables: Any, constants: Any, kets: Any, out: Any) -> None:
    """Evaluate one bra against all tiles of kets.

    w: work array (7 U + 1, 2, L), where a ket has U entries.
    sizes: m, then each o_s.
    tables: flat tables of [O|V]+ for each spin, f, W, and the exchange blocks of W for the blocks
    of t that lower and raise a spin, which are empty for unrotated kets.
    constants: E0 and the bra's conjugated coefficient, each as two reals; the largest
    |inv(A)|^2 and |S|^2 |inv(A)|^6 of a regular pair; and the |S|^2 |inv(A)|^6 below which a
    pair contributes nothing.
    kets (tiles, U + 2, 2, L): the orbitals, and two more entries that are not read.
    out: elements (tiles, 3, 2, L) for H, S and "left to the caller"; and the sums for the kets
    (tiles, 2, U, 2, L), which are empty if not wanted.
    """
    elements, sums = out
    m = sizes[0]
    total = kets.shape[1] - 2
    orbitals = tables[0]
    rotated = total > m * sizes[1:].sum()
    unit, zero, one = np.int64(1), splat(w, 0, 0), splat(w, 1, 0)
    a, b, inverse, t, f, y, z = [i * total for i in range(7)]
    flag = 7 * total
    for tile in range(len(kets)):
        for s in range(len(sizes) - 1):
            o, v, n, first, rows, square = _layout(sizes, s, rotated)
            ket = (tile * (total + 2) + rows, n, unit)
            upper = (a + square + first * n, n, unit)
            table_product(w, upper, orbitals, (s * m * m, m, unit), kets, ket, (o, m, n), False)
        overlap, safe, growth = regular_inverses(w, a, inverse, sizes, rotated, constants[4:6])
        matters = where_less(growth, splat(w, constants[6], 0), zero, one)
        store(elements, 3 * tile + 2, (one - safe) * matters)
        store(w, flag, safe * matters)
        if not w[flag, 0].any():
            continue
        for s in range(len(sizes) - 1):
            o, v, n, first, rows, square = _layout(sizes, s, rotated)
            ket = (tile * (total + 2) + rows, n, unit)
            empty = ((s * m + o) * m, m, unit)
            table_product(w, (b, n, unit), orbitals, empty, kets, ket, (v, m, n), False)
            product(w, (t + rows, v, unit), (inverse + square, unit, n), (b, unit, n), (n, n, v))
        energy = _local_energy(w, t, f, sizes, rotated, tables, (kets, sums, tile))
        energy = energy + splat(w, constants[0], constants[1])
        store(elements, 3 * tile, overlap * energy)
        store(elements, 3 * tile + 1, overlap)
        if len(sums) == 0:
            continue
        weight = overlap * splat(w, constants[2], constants[3])
        for s in range(len(sizes) - 1 - rotated):
            _, _, n, _, _, square = _layout(sizes, s, rotated)
            for i in range(inverse + square, inverse + square + n * n):
                store(w, i, weight * load(w, i))
        at = (2 * tile * total, (2 * tile + 1) * total)
        _add_derivatives(w, (t, f, inverse, y, z, b), sizes, rotated, orbitals, energy, sums, at)
