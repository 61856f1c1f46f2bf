"""The compiled loop over pairs, one pair per lane.

Per spin block, with R = conj(bra), A = R^T ket and theta = ket inv(A):

    G = theta R^T      F = h + (J - K)[G]      e = H / S = core + tr((h + F) G) / 2
    X = F theta        Y = R^T F               Z = e - R^T X
    dH/dR = S (X + theta Z)                    dH/dket^T = S inv(A) (Y + Z R^T)

The full Fock matrix gives both derivatives, so a Hermitian sum needs half of its pairs. J - K is a
real linear map that symmetry cuts into small dense panels (see `plan`).

All matrices live in one work array of lane elements. A matrix is passed as (offset, row stride,
column stride).
"""

from typing import Any

import numpy as np
from numba import njit

from nosd_torch.kernels.fused.cache import compiled
from nosd_torch.kernels.fused.lanes import (
    VECTOR_BYTES,
    abs_square,
    add_product,
    add_scaled,
    load,
    reciprocal,
    splat,
    store,
    where_less,
)

# Tiles are as large as the registers allow: 32 with AVX-512, and 16 assumed elsewhere.
_WIDE = VECTOR_BYTES == 64
_TILE_COLUMNS = 2 if _WIDE else 1
PANEL_ROWS = 8 if _WIDE else 6

_View = tuple[int, int, int]
_inner = njit(
    nogil=True, error_model="numpy", _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True
)


@_inner
def _put(w: Any, place: int, step: int, x0: Any, x1: Any, x2: Any, x3: Any, count: int) -> None:
    store(w, place, x0)
    if count > 1:
        store(w, place + step, x1)
    if count > 2:
        store(w, place + 2 * step, x2)
    if count > 3:
        store(w, place + 3 * step, x3)


@_inner
def _product(w: Any, c: _View, a: _View, b: _View, shape: _View) -> None:
    """C = A B for shape (rows, inner, columns), in register tiles of four rows."""
    rows, inner, columns = shape
    zero = splat(w, 0, 0)
    for i in range(0, rows, 4):
        count = rows - i
        r1, r2, r3 = min(1, count - 1) * a[1], min(2, count - 1) * a[1], min(3, count - 1) * a[1]
        for j in range(0, columns, _TILE_COLUMNS):
            p, q, place = a[0] + i * a[1], b[0] + j * b[2], c[0] + i * c[1] + j * c[2]
            x0 = x1 = x2 = x3 = y0 = y1 = y2 = y3 = zero
            if _WIDE and j + 1 < columns:
                for _ in range(inner):
                    u, v = load(w, q), load(w, q + b[2])
                    f = load(w, p)
                    x0, y0 = add_product(x0, f, u), add_product(y0, f, v)
                    f = load(w, p + r1)
                    x1, y1 = add_product(x1, f, u), add_product(y1, f, v)
                    f = load(w, p + r2)
                    x2, y2 = add_product(x2, f, u), add_product(y2, f, v)
                    f = load(w, p + r3)
                    x3, y3 = add_product(x3, f, u), add_product(y3, f, v)
                    p += a[2]
                    q += b[1]
                _put(w, place + c[2], c[1], y0, y1, y2, y3, count)
            else:
                for _ in range(inner):
                    u = load(w, q)
                    x0, x1 = add_product(x0, load(w, p), u), add_product(x1, load(w, p + r1), u)
                    x2 = add_product(x2, load(w, p + r2), u)
                    x3 = add_product(x3, load(w, p + r3), u)
                    p += a[2]
                    q += b[1]
            _put(w, place, c[1], x0, x1, x2, x3, count)


@_inner
def _invert(w: Any, a: int, inverse: int, size: int) -> Any:
    """Gauss-Jordan elimination, each lane with its own pivots. Destroys A and returns det A."""
    zero, det = splat(w, 0, 0), splat(w, 1, 0)
    for i in range(size):
        for j in range(size):
            store(w, inverse + i * size + j, det if i == j else zero)
    for k in range(size):
        top = k * size
        for row in range(top + size, size * size, size):
            held, rival = abs_square(load(w, a + top + k)), abs_square(load(w, a + row + k))
            det = where_less(held, rival, zero - det, det)
            for base, start in ((a, k), (inverse, 0)):
                for j in range(base + start, base + size):
                    x, y = load(w, top + j), load(w, row + j)
                    store(w, top + j, where_less(held, rival, y, x))
                    store(w, row + j, where_less(held, rival, x, y))
        pivot = load(w, a + top + k)
        det, scale = det * pivot, reciprocal(pivot)
        for base, start in ((a, k + 1), (inverse, 0)):
            for j in range(base + start, base + size):
                store(w, top + j, load(w, top + j) * scale)
        for row in range(0, size * size, size):
            if row != top:
                factor = zero - load(w, a + row + k)
                for base, start in ((a, k + 1), (inverse, 0)):
                    for j in range(base + start, base + size):
                        store(w, row + j, add_product(load(w, row + j), factor, load(w, top + j)))
    return det


@_inner
def _fock(w: Any, g: int, x: int, y: int, m: int, blocks: int, tables: Any) -> Any:
    """Overwrite G with F, and return e less the energy of the typical density."""
    slots, panels, values, density, fock = tables
    zero, one = splat(w, 0, 0), splat(w, 1, 0)
    n, entry = m * m, 0
    for p in range(m):  # sums and differences, over transposition and over spin
        for q in range(p + 1):
            up, across = load(w, g + p * m + q), load(w, g + q * m + p)
            even, odd = up + across, up - across
            if blocks == 2:
                down, across = load(w, g + n + p * m + q), load(w, g + n + q * m + p)
                even2, odd2 = down + across, down - across
                store(w, x + slots[entry + 2], add_scaled(even - even2, -density[entry + 2], one))
                store(w, x + slots[entry + 3], odd - odd2)
                even, odd = even + even2, odd + odd2
            store(w, x + slots[entry], add_scaled(even, -density[entry], one))
            store(w, x + slots[entry + 1], odd)
            entry += 2 * blocks
    place = 0
    for panel in range(len(panels) - 1):
        first, last = panels[panel], panels[panel + 1]
        for row in range(first, last, PANEL_ROWS):
            y0 = y1 = y2 = y3 = y4 = y5 = y6 = y7 = zero
            for column in range(x + first, x + last):
                u, k = load(w, column), np.uint64(place)
                y0 = add_scaled(y0, values[k], u)
                y1 = add_scaled(y1, values[k + np.uint64(1)], u)
                y2 = add_scaled(y2, values[k + np.uint64(2)], u)
                y3 = add_scaled(y3, values[k + np.uint64(3)], u)
                y4 = add_scaled(y4, values[k + np.uint64(4)], u)
                y5 = add_scaled(y5, values[k + np.uint64(5)], u)
                if _WIDE:
                    y6 = add_scaled(y6, values[k + np.uint64(6)], u)
                    y7 = add_scaled(y7, values[k + np.uint64(7)], u)
                place += PANEL_ROWS
            _put(w, y + row, 1, y0, y1, y2, y3, last - row)
            if last - row > 4:
                _put(w, y + row + 4, 1, y4, y5, y6, y7, min(last - row, PANEL_ROWS) - 4)
    energy, entry = zero, 0
    for p in range(m):
        symmetric = skew = linear = zero
        for q in range(p + 1):
            weight = 0.25 if p == q else 0.5
            even, odd = load(w, y + slots[entry]), load(w, y + slots[entry + 1])
            source = load(w, x + slots[entry])
            term, shifted = source * even, add_scaled(zero, fock[entry], source)
            skew = add_product(skew, load(w, x + slots[entry + 1]), odd)
            even = add_scaled(even, fock[entry], one)
            if blocks == 2:
                even2, odd2 = load(w, y + slots[entry + 2]), load(w, y + slots[entry + 3])
                source = load(w, x + slots[entry + 2])
                term = add_product(term, source, even2)
                shifted = add_scaled(shifted, fock[entry + 2], source)
                skew = add_product(skew, load(w, x + slots[entry + 3]), odd2)
                even2 = add_scaled(even2, fock[entry + 2], one)
                store(w, g + n + p * m + q, (even - even2) + (odd - odd2))
                store(w, g + n + q * m + p, (even - even2) - (odd - odd2))
                even, odd = even + even2, odd + odd2
            store(w, g + p * m + q, even + odd)
            store(w, g + q * m + p, even - odd)
            symmetric = add_scaled(symmetric, weight, term)
            linear = add_scaled(linear, 2 * weight, shifted)
            entry += 2 * blocks
        energy = energy + add_scaled(symmetric + linear, -0.5, skew)
    return energy


@_inner
def _accumulate(total: Any, place: int, scale: Any, w: Any, source: int, count: int) -> None:
    for i in range(count):
        store(total, place + i, add_product(load(total, place + i), scale, load(w, source + i)))


@compiled
def sweep(
    w: Any, sizes: Any, tables: Any, constants: Any, bras: Any, kets: Any, jobs: Any, out: Any
) -> None:
    """Evaluate each bra of `jobs` against the tiles of kets.

    w: zeroed work array of 7 T + blocks m (3 m + 2) + 2 elements, T = sum_s m o_s.
    sizes: m, then each o_s.
    constants: energy offset, largest |inv(A)|^2, largest |S|^2 |inv(A)|^6.
    bras (N, T + 1, 2): conjugated orbitals, then the conjugated coefficient.
    kets (tiles, T + 2, 2, L): orbitals, coefficient, and the number of the ket's determinant.
    jobs (B, 3): the bra, its first tile, and whether pairs below the diagonal are left out.
    out: elements (B, tiles, 3, 2, L) for H, S and "left to the caller"; sums for the kets
    (tiles, 2, T, 2, L) and for the bras (B, 2, T, 2, L), which are empty if not wanted.
    """
    elements, ket_sums, bra_sums = out
    m, blocks, total = sizes[0], len(sizes) - 1, bras.shape[1] - 1
    zero, one = splat(w, 0, 0), splat(w, 1, 0)
    unit, span = np.int64(1), m * (m + 1) * blocks + 1
    bra, ket, theta, inverse, t0, t1, t2 = [i * total for i in range(7)]
    g = 7 * total
    x = g + blocks * m * m
    for job in range(len(jobs)):
        index, triangle = jobs[job, 0], jobs[job, 2]
        for i in range(total):
            store(w, bra + i, splat(w, bras[index, i, 0], bras[index, i, 1]))
        for tile in range(jobs[job, 1], len(kets)):
            start = tile * (total + 2)
            for i in range(total):
                store(w, ket + i, load(kets, start + i))
            overlap, largest, at = one, zero, 0
            for s in range(blocks):
                o = sizes[s + 1]
                _product(w, (t0, o, unit), (bra + at, unit, o), (ket + at, o, unit), (o, m, o))
                overlap = overlap * _invert(w, t0, inverse + at, o)
                for i in range(o * o):
                    size = abs_square(load(w, inverse + at + i))
                    largest = where_less(size, largest, largest, size) + (size - size)  # keeps NaN
                at += m * o
            growth = abs_square(overlap * largest) * largest
            safe = where_less(largest, splat(w, constants[1], 0), one, zero)
            safe = where_less(growth, splat(w, constants[2], 0), safe, zero)
            overlap, at = where_less(zero, safe, overlap, zero), 0
            for s in range(blocks):
                o = sizes[s + 1]
                for i in range(inverse + at, inverse + at + o * o):
                    store(w, i, where_less(zero, safe, load(w, i), zero))
                right = (theta + at, o, unit)
                _product(w, right, (ket + at, o, unit), (inverse + at, o, unit), (m, o, o))
                _product(w, (g + s * m * m, m, unit), right, (bra + at, unit, o), (m, o, m))
                at += m * o
            energy = _fock(w, g, x, x + span, m, blocks, tables) + splat(w, constants[0], 0)
            share = one
            if triangle:
                owner, own = load(kets, start + total + 1), splat(w, index, 0)
                share = where_less(own, owner, one, where_less(owner, own, zero, splat(w, 0.5, 0)))
            overlap = overlap * share
            place = 3 * (job * len(kets) + tile)
            store(elements, place, overlap * energy)
            store(elements, place + 1, overlap)
            store(elements, place + 2, (one - safe) * share)
            if len(ket_sums) == 0:
                continue
            to_ket = overlap * splat(w, bras[index, total, 0], bras[index, total, 1])
            to_bra, at = overlap * load(kets, start + total), 0
            for s in range(blocks):
                o = sizes[s + 1]
                f, count, tall = g + s * m * m, m * o, (m, o, o)
                rows, right = (bra + at, o, unit), (theta + at, o, unit)
                a, b, z = (t0, o, unit), (t1, o, unit), (t2, o, unit)
                _product(w, a, (f, unit, m), rows, (m, m, o))  # Y^T
                _product(w, z, (t0, unit, o), right, (o, m, o))
                for i in range(o * o):
                    store(w, t2 + i, (energy if i % (o + 1) == 0 else zero) - load(w, t2 + i))
                _product(w, b, rows, (t2, unit, o), tall)
                _accumulate(w, t0, one, w, t1, count)
                _product(w, b, a, (inverse + at, unit, o), tall)
                _accumulate(ket_sums, 2 * tile * total + at, to_ket, w, t1, count)
                _product(w, b, rows, (inverse + at, unit, o), tall)
                _accumulate(ket_sums, (2 * tile + 1) * total + at, to_ket, w, t1, count)
                if len(bra_sums):
                    _product(w, a, (f, m, unit), right, (m, m, o))
                    _product(w, b, right, z, tall)
                    _accumulate(w, t0, one, w, t1, count)
                    _accumulate(bra_sums, 2 * job * total + at, to_bra, w, t0, count)
                    _accumulate(bra_sums, (2 * job + 1) * total + at, to_bra, w, theta + at, count)
                at += count
