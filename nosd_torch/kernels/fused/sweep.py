"""The compiled loop over pairs, one pair per lane.

Per spin block, with R = conj(bra), A = R^T ket and theta = ket inv(A):

    G = theta R^T      F = h + (J - K)[G]      e = H / S = core + tr((h + F) G) / 2
    X = F theta        Y = R^T F               Z = e - R^T X
    dH/dR = S (X + theta Z)                    dH/dket^T = S inv(A) (Y + Z R^T)

The full Fock matrix gives both derivatives, so a Hermitian sum needs half of its pairs. J - K is a
real linear map that symmetry cuts into small dense panels (see `plan`).

A ket that is rotated in spin is one block of n columns, and G has four blocks. R stays block
diagonal, so every product with it is taken spin by spin.
"""

from typing import Any

import numpy as np

from nosd_torch.kernels.fused.cache import compiled
from nosd_torch.kernels.fused.lanes import (
    add_product,
    add_scaled,
    load,
    splat,
    store,
    where_less,
)
from nosd_torch.kernels.fused.matrices import (
    accumulate,
    inlined,
    product,
    put,
    regular_inverses,
)
from nosd_torch.kernels.fused.tables import PANEL_ROWS, strip_product


@inlined
def _fock(w: Any, g: int, x: int, y: int, m: int, blocks: int, tables: Any, sign: int) -> Any:
    """Overwrite G with F, and return e less the energy of the typical density.

    `sign` is -1 for the two blocks that flip a spin, where each F meets the other's G.
    """
    slots, panels, values, density, fock = tables
    zero, one = splat(w, 0, 0), splat(w, 1, 0)
    n = m * m
    entry = 0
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
            y0, y1, y2, y3, y4, y5, y6, y7 = strip_product(
                values, place, w, x + first, last - first
            )
            place += PANEL_ROWS * (last - first)
            put(w, y + row, 1, y0, y1, y2, y3, last - row)
            if last - row > 4:
                put(w, y + row + 4, 1, y4, y5, y6, y7, min(last - row, PANEL_ROWS) - 4)
    energy = zero
    entry = 0
    for p in range(m):
        symmetric = skew = linear = zero
        for q in range(p + 1):
            weight = 0.25 if p == q else 0.5
            even, odd = load(w, y + slots[entry]), load(w, y + slots[entry + 1])
            source = load(w, x + slots[entry])
            term = source * even
            shifted = add_scaled(zero, fock[entry], source)
            skew = add_product(skew, load(w, x + slots[entry + 1]), odd)
            even = add_scaled(even, fock[entry], one)
            if blocks == 2:
                even2, odd2 = load(w, y + slots[entry + 2]), load(w, y + slots[entry + 3])
                source = add_scaled(zero, sign, load(w, x + slots[entry + 2]))
                term = add_product(term, source, even2)
                shifted = add_scaled(shifted, fock[entry + 2], source)
                skew = add_product(
                    skew, add_scaled(zero, sign, load(w, x + slots[entry + 3])), odd2
                )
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


@inlined
def _g_block(g: int, m: int, row: int, column: int) -> int:
    """Where a spin block of G or F lies: the two that keep the spin, then the two that flip it."""
    block = row if row == column else row + 2
    return g + block * m * m


@inlined
def _spin(sizes: Any, s: int, rotated: bool) -> tuple[int, int, int, int, int, int]:
    """Where the bra's spin block s, and the ket block that it meets, lie in the work array.

    Returns the bra block's number of electrons and its offset; the ket block's offset and its
    number of columns; the first of those columns that belongs to spin s; and the first spin in the
    ket block.
    """
    o = sizes[s + 1]
    before = sizes[1] * s
    if rotated:
        return o, before * sizes[0], 0, sizes[1] + sizes[2], before, 0
    return o, before * sizes[0], before * sizes[0], o, 0, s


@compiled
def sweep(
    w: Any,
    sizes: Any,
    tables: Any,
    flips: Any,
    constants: Any,
    bras: Any,
    kets: Any,
    jobs: Any,
    out: Any,
) -> None:
    """Evaluate each bra of `jobs` against the tiles of kets.

    w: zeroed work array of 7 U + 10 m (m + 1) + 3 elements. A bra has T = sum_s m o_s entries,
    and a ket U = T, or U = 2 T if it is rotated.
    sizes: m, then each o_s.
    tables, flips: of the plan, and of its plan for the blocks that flip a spin.
    constants: energy offset, largest |inv(A)|^2, largest |S|^2 |inv(A)|^6.
    bras (N, T + 1, 2): conjugated orbitals, then the conjugated coefficient.
    kets (tiles, U + 2, 2, L): orbitals, coefficient, and the number of the ket's determinant.
    jobs (B, 3): the bra, its first tile, and whether pairs below the diagonal are left out.
    out: elements (B, tiles, 3, 2, L) for H, S and "left to the caller"; sums for the kets
    (tiles, 2, U, 2, L) and for the bras (B, 2, T, 2, L), which are empty if not wanted.
    """
    elements, ket_sums, bra_sums = out
    m = sizes[0]
    blocks = len(sizes) - 1
    entries = bras.shape[1] - 1
    total = kets.shape[1] - 2
    rotated = total > entries
    spins = 2 if rotated else 1  # in each block of a ket
    ket_blocks = blocks - 1 if rotated else blocks
    zero, one = splat(w, 0, 0), splat(w, 1, 0)
    unit = np.int64(1)
    span = m * (m + 1) * blocks + 1
    bra, ket, theta, inverse, t0, t1, t2 = [i * total for i in range(7)]
    g = 7 * total
    x = g + blocks * spins * m * m
    for job in range(len(jobs)):
        index = jobs[job, 0]
        triangle = jobs[job, 2]
        for i in range(entries):
            store(w, bra + i, splat(w, bras[index, i, 0], bras[index, i, 1]))
        for tile in range(jobs[job, 1], len(kets)):
            start = tile * (total + 2)
            for i in range(total):
                store(w, ket + i, load(kets, start + i))
            for s in range(blocks):  # A
                o, own, at, n, first, base = _spin(sizes, s, rotated)
                rows = (ket + at + (s - base) * m * n, n, unit)
                product(w, (t0 + at + first * n, n, unit), (bra + own, unit, o), rows, (o, m, n))
            overlap, safe, _ = regular_inverses(w, t0, inverse, sizes, rotated, constants[1:])
            for s in range(ket_blocks):  # theta
                _, _, at, n, _, _ = _spin(sizes, s, rotated)
                shape = (spins * m, n, n)
                product(
                    w, (theta + at, n, unit), (ket + at, n, unit), (inverse + at, n, unit), shape
                )
            for s in range(blocks):  # G
                o, own, at, n, first, base = _spin(sizes, s, rotated)
                for r in range(spins):
                    block, left = _g_block(g, m, base + r, s), theta + at + r * m * n + first
                    product(w, (block, m, unit), (left, n, unit), (bra + own, unit, o), (m, o, m))
            energy = _fock(w, g, x, x + span, m, blocks, tables, unit) + splat(w, constants[0], 0)
            if rotated:
                energy = energy + _fock(w, g + 2 * m * m, x, x + 2 * span, m, blocks, flips, -unit)
            share = one
            if triangle:
                owner, number = load(kets, start + total + 1), splat(w, index, 0)
                half = splat(w, 0.5, 0)
                share = where_less(number, owner, one, where_less(owner, number, zero, half))
            overlap = overlap * share
            place = 3 * (job * len(kets) + tile)
            store(elements, place, overlap * energy)
            store(elements, place + 1, overlap)
            store(elements, place + 2, (one - safe) * share)
            if len(ket_sums) == 0:
                continue
            to_ket = overlap * splat(w, bras[index, entries, 0], bras[index, entries, 1])
            to_bra = overlap * load(kets, start + total)
            for s in range(blocks):  # Y^T
                o, own, at, n, first, base = _spin(sizes, s, rotated)
                for r in range(spins):
                    block, y = _g_block(g, m, s, base + r), t0 + at + r * m * n + first
                    product(w, (y, n, unit), (block, unit, m), (bra + own, o, unit), (m, m, o))
            for s in range(ket_blocks):  # Z
                _, _, at, n, _, _ = _spin(sizes, s, rotated)
                z = t2 + at
                product(
                    w, (z, n, unit), (t0 + at, unit, n), (theta + at, n, unit), (n, spins * m, n)
                )
                for i in range(n * n):
                    store(w, z + i, (energy if i % (n + 1) == 0 else zero) - load(w, z + i))
            for s in range(blocks):  # the derivatives by the ket's rows of this spin
                o, own, at, n, first, base = _spin(sizes, s, rotated)
                rows = (bra + own, o, unit)
                result = (t1, n, unit)
                count = m * n
                here = at + (s - base) * count
                product(w, result, rows, (t2 + at + first, unit, n), (m, o, n))
                accumulate(w, t0 + here, one, w, t1, count)
                product(w, result, (t0 + here, n, unit), (inverse + at, unit, n), (m, n, n))
                accumulate(ket_sums, 2 * tile * total + here, to_ket, w, t1, count)
                product(w, result, rows, (inverse + at + first, unit, n), (m, o, n))
                accumulate(ket_sums, (2 * tile + 1) * total + here, to_ket, w, t1, count)
            for s in range(blocks if len(bra_sums) else 0):  # those by the bra
                o, own, at, n, first, base = _spin(sizes, s, rotated)
                sums = 2 * job * entries + own
                here = theta + at + (s - base) * m * n
                for r in range(spins):
                    block, right = _g_block(g, m, s, base + r), theta + at + r * m * n + first
                    product(w, (t1, o, unit), (block, m, unit), (right, n, unit), (m, m, o))
                    accumulate(bra_sums, sums, to_bra, w, t1, m * o)
                product(w, (t1, o, unit), (here, n, unit), (t2 + at + first, n, unit), (m, n, o))
                accumulate(bra_sums, sums, to_bra, w, t1, m * o)
                for p in range(m):
                    accumulate(bra_sums, sums + entries + p * o, to_bra, w, here + p * n + first, o)
