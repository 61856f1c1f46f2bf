"""The formulas of `kernels.mo_basis` as a compiled loop over the kets of one bra, one ket per lane.

The bra's empty orbitals V need not be orthonormal. Here v of their rows, picked by the matrix E,
form a unit matrix, which spares the products with V. With its occupied orbitals O and a ket U:

    A = O+ U      theta = (E U inv(A))^T      t = theta - (E O)^T
    F = f + W t      e = E0 + (f + F) . t / 2      Y = F^T inv(A)^T      Z = e inv(A)^T - theta Y
    dH/dU = S (conj(O) Z + E^T Y)      dS/dU = S conj(O) inv(A)^T

An unrotated ket has a block for each spin. A ket that is rotated in spin has one block of all n
columns, with rows of both spins.
"""

from typing import Any

import numpy as np

from nosd_torch.kernels.fused.cache import compiled
from nosd_torch.kernels.fused.coupling import apply_coupling
from nosd_torch.kernels.fused.lanes import any_less, load, splat, store, where_less
from nosd_torch.kernels.fused.matrices import accumulate, inlined, product, regular_inverses
from nosd_torch.kernels.fused.tables import table_product


@inlined
def _layout(sizes: Any, s: int, rotated: bool) -> tuple[int, int, int, int, int, int, int]:
    """Where the rows of spin s lie.

    Returns the bra's occupied and empty orbitals; the columns n of the ket's block; the first row
    of A that is this spin's; and the places of this spin's (m, n) rows, of the block's (n, n), and
    of this spin's (n, v) amplitudes.
    """
    m, o = sizes[0], sizes[s + 1]
    before = sizes[1] * s
    if rotated:
        n = sizes[1] + sizes[2]
        return o, m - o, n, before, s * m * n, 0, s * n * (m - sizes[1])
    return o, m - o, o, 0, before * m, before * m, before * (m - sizes[1])


@inlined
def _find_theta(
    w: Any, places: Any, sizes: Any, rotated: bool, picked: Any, kets: Any, ket: int
) -> None:
    """Fill theta from inv(A) and the tile of kets that begins at `ket`."""
    inverse, theta, b = places
    unit = np.int64(1)
    for s in range(len(sizes) - 1):
        _, v, n, _, rows, square, own = _layout(sizes, s, rotated)
        for a in range(v):
            source = ket + rows + picked[s * (sizes[0] - sizes[1]) + a] * n
            for j in range(n):
                store(w, b + a * n + j, load(kets, source + j))
        product(w, (theta + own, unit, v), (b, n, unit), (inverse + square, n, unit), (v, n, n))


@inlined
def _add_derivatives(
    w: Any, places: Any, sizes: Any, rotated: bool, tables: Any, energy: Any, sums: Any, at: Any
) -> None:
    """Add dH/dU and dS/dU to `sums` at the two places `at`. inv(A) holds the pair's weight."""
    inverse, theta, f, y, z, scratch = places
    adjoint, picked = tables
    m = sizes[0]
    unit, one = np.int64(1), splat(w, 1, 0)
    for s in range(len(sizes) - 1):
        _, v, n, _, rows, square, own = _layout(sizes, s, rotated)
        product(w, (y, n, unit), (f + own, unit, v), (inverse + square, unit, n), (v, n, n))
        for a in range(v):
            accumulate(
                sums, at[0] + rows + picked[s * (m - sizes[1]) + a] * n, one, w, y + a * n, n
            )
        if s == 0 or not rotated:
            for i in range(n):
                for j in range(n):
                    store(w, z + square + i * n + j, energy * load(w, inverse + square + j * n + i))
        product(w, (scratch, n, unit), (theta + own, v, unit), (y, n, unit), (n, v, n))
        accumulate(w, z + square, splat(w, -1, 0), w, scratch, n * n)
    for s in range(len(sizes) - 1):
        o, _, n, first, rows, square, _ = _layout(sizes, s, rotated)
        back = (s * sizes[1] * m, unit, m)
        by_h, by_s = (at[0] + rows, n, unit), (at[1] + rows, n, unit)
        own_rows, transposed = (
            (z + square + first * n, n, unit),
            (inverse + square + first, unit, n),
        )
        table_product(sums, by_h, adjoint, back, w, own_rows, (m, o, n), True)
        table_product(sums, by_s, adjoint, back, w, transposed, (m, o, n), True)


@compiled
def mo_sweep(w: Any, sizes: Any, tables: Any, constants: Any, kets: Any, out: Any) -> None:
    """Evaluate one bra against all tiles of kets.

    w: work array (16 U + 7 PANEL_ROWS + 2, 2, L), where a ket has U entries.
    sizes: m, then each o_s.
    tables: the flat table of O+ and the rows that E picks, spin by spin; then the tables of
    `apply_coupling`.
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
    adjoint, picked = tables[:2]
    rotated = total > m * sizes[1:].sum()
    unit, zero, one = np.int64(1), splat(w, 0, 0), splat(w, 1, 0)
    a, y, z, inverse, theta, f, overlap = [i * total for i in range(7)]
    step = 3 * total + 1  # two tiles go together, and from inv(A) on each has its own places
    for start in range(0, len(kets), 2):
        live = 0
        for k in range(min(2, len(kets) - start)):
            tile, own = start + k, k * step
            ket = tile * (total + 2)
            for s in range(len(sizes) - 1):
                o, _, n, first, rows, square, _ = _layout(sizes, s, rotated)
                upper, left = (a + square + first * n, n, unit), (s * sizes[1] * m, m, unit)
                table_product(
                    w, upper, adjoint, left, kets, (ket + rows, n, unit), (o, m, n), False
                )
            det, safe, growth = regular_inverses(
                w, a, own + inverse, sizes, rotated, constants[4:6]
            )
            matters = where_less(growth, splat(w, constants[6], 0), zero, one)
            store(elements, 3 * tile + 2, (one - safe) * matters)
            store(w, own + overlap, det * matters)
            live = k + 1 if any_less(zero, safe * matters) else live
        for k in range(live):
            places = k * step + inverse, k * step + theta, y
            _find_theta(w, places, sizes, rotated, picked, kets, (start + k) * (total + 2))
        if not live:
            continue
        both = theta, f, step, inverse + 2 * step
        energies = apply_coupling(w, both, tables[2:], (kets, sums, start))
        for k in range(live):
            tile, own = start + k, k * step
            local = energies[k] + splat(w, constants[0], constants[1])
            store(elements, 3 * tile, load(w, own + overlap) * local)
            store(elements, 3 * tile + 1, load(w, own + overlap))
            if len(sums) == 0:
                continue
            weight = load(w, own + overlap) * splat(w, constants[2], constants[3])
            for s in range(len(sizes) - 1 - rotated):
                _, _, n, _, _, square, _ = _layout(sizes, s, rotated)
                for i in range(own + inverse + square, own + inverse + square + n * n):
                    store(w, i, weight * load(w, i))
            used = own + inverse, own + theta, own + f, y, z, a
            at = 2 * tile * total, (2 * tile + 1) * total
            _add_derivatives(w, used, sizes, rotated, tables[:2], local, sums, at)
