"""The product W t of `kernels.mo_basis` for two tiles at once, with the fewest multiplications.

W is cut into terms. A term multiplies one block of W with a difference of two runs of t, and adds
the result to two runs of F. Within one spin, the blocks W_ij (v, v) are antisymmetric in the
occupied orbitals i and j, so one term serves both F_i and F_j:

    F_i = sum_j W_ij t_j = sum_j W_ij (t_j - t_i) + (sum_j W_ij) t_i.

The energy alone needs only t . W t. There the last sum drops out, and one of the two blocks between
the spins stands for both.

Each complex product is made of three real ones, called planes: of the real parts, of the imaginary
parts, and of their sums. A lane element of a plane holds that part of both tiles.
"""

from functools import lru_cache
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from nosd_torch.kernels.fused.cache import compiled
from nosd_torch.kernels.fused.lanes import (
    add_product,
    add_scaled,
    imaginary_parts,
    load,
    prefetch,
    real_parts,
    splat,
    store,
)
from nosd_torch.kernels.fused.matrices import inlined
from nosd_torch.kernels.fused.tables import PANEL_ROWS, as_strips, entry, strip_product

_NONE = -1  # in place of a run of t or F, or of an entry of W


class Terms(NamedTuple):
    """How to apply W to amplitudes that lie spin by spin, as [row of A, empty orbital]."""

    runs: Any  # (terms, 6): rows, columns, the run of t added and subtracted, and the two of F
    entries: Any  # where each entry of the terms' strips lies in the flat W
    sums: Any  # (P, 4): the size of a W_ij's strips, their place, and those of the sums i and j


@lru_cache(maxsize=8)
def terms(shapes: tuple[tuple[int, int], ...], rotated: bool, energy_only: bool) -> Terms:
    """The terms for spin blocks of these shapes (o, v)."""
    counts = [o * v for o, v in shapes]
    index = np.arange(sum(counts) ** 2).reshape(sum(counts), sum(counts))
    (o, v), (o2, v2) = shapes[0], shapes[-1]
    starts = 0, (o + o2) * v + o * v2 if rotated else o * v
    found: list[tuple[Any, ...]] = []
    sums = []  # the numbers of three terms
    for (filled, empty), start, first in zip(shapes, starts, (0, o * v), strict=False):
        own = slice(first, first + filled * empty)
        blocks = index[own, own].reshape(filled, empty, filled, empty)
        run = start + empty * np.arange(filled)
        diagonal = len(found)
        for i in range(0 if energy_only else filled):
            found.append((np.full((empty, empty), _NONE), run[i], _NONE, run[i], _NONE))
        for i, j in combinations(range(filled), 2):
            sums += [] if energy_only else [(len(found), diagonal + i, diagonal + j)]
            found.append((blocks[i, :, j], run[j], run[i], run[i], run[j]))
    across = index[: o * v, o * v :]
    if len(shapes) == 2:
        found.append((across, starts[1], _NONE, 0, 0 if energy_only else _NONE))
        found += [] if energy_only else [(across.T, 0, _NONE, starts[1], _NONE)]
    if rotated:  # the amplitudes that flip a spin meet through exchange, which has a minus sign
        exchange = across.reshape(o, v, o2, v2).transpose(0, 3, 2, 1).reshape(o * v2, o2 * v)
        raised, lowered = o * v, (o + o2) * v
        found.append((exchange, _NONE, raised, lowered, lowered if energy_only else _NONE))
        found += [] if energy_only else [(exchange.T, _NONE, lowered, raised, _NONE)]
    runs = np.array([(*block.shape, *rest) for block, *rest in found], dtype=np.int64)
    strips = [np.zeros(0, dtype=np.int64), *(as_strips(block, _NONE) for block, *_ in found)]
    ends = np.cumsum([len(x) for x in strips])
    places = [(ends[k + 1] - ends[k], ends[k], ends[i], ends[j]) for k, i, j in sums]
    summed = np.array(places, dtype=np.int64).reshape(-1, 4)
    return Terms(runs.reshape(-1, 6), np.concatenate(strips), summed)


@compiled
def pack(coupling: Any, layout: Any, planes: Any) -> None:
    """Fill `planes` (3, entries) from the complex table W, for the `Terms` in `layout`."""
    for k, index in enumerate(layout.entries):
        real = imaginary = planes.dtype.type(0)
        if index != _NONE:
            real, imaginary = coupling[np.uint64(2 * index)], coupling[np.uint64(2 * index + 1)]
        planes[0, k], planes[1, k], planes[2, k] = real, imaginary, real + imaginary
    for size, source, first, second in layout.sums:
        for plane in planes:
            block, plus, minus = plane[source:], plane[first:], plane[second:]
            for k in range(size):
                plus[k] += block[k]
                minus[k] -= block[k]


@inlined
def _prefetch(ahead: Any, k: int) -> None:
    """Fetch part k of the next two tiles of kets, and of the sums of the present two.

    A large sum does not fit in the cache, and the product with W hides its way from memory.
    """
    kets, sums, tile = ahead
    total = kets.shape[1] - 2
    for i in range(2 * k, min(2 * k + 2, 2 * total)):
        prefetch(kets, (tile + 2) * (total + 2) + i)
        if len(sums):
            prefetch(sums, 2 * (tile * total + i))
            prefetch(sums, 2 * (tile * total + i) + 1)


@inlined
def _apply_terms(w: Any, work: int, span: int, runs: Any, planes: Any, ahead: Any) -> None:
    """Add W t to F. From `work` on lie the planes of t, those of F, and room for a difference."""
    zero = splat(w, 0, 0)
    done, difference = 0, work + 6 * span
    for plane, values in enumerate(planes):
        t, f, place = work + plane * span, work + (3 + plane) * span, 0
        for rows, columns, plus, minus, first, second in runs:
            for i in range(columns):
                value = zero if plus == _NONE else load(w, t + plus + i)
                store(
                    w, difference + i, value if minus == _NONE else value - load(w, t + minus + i)
                )
            for row in range(f, f + rows, PANEL_ROWS):
                _prefetch(ahead, done)
                strip = strip_product(values, place, w, difference, columns)
                for k in range(PANEL_ROWS):  # the rows that complete a term's last strip are zero
                    store(w, row + first + k, load(w, row + first + k) + strip[k])
                if second != _NONE:
                    for k in range(PANEL_ROWS):
                        store(w, row + second + k, load(w, row + second + k) + strip[k])
                done, place = done + 1, place + PANEL_ROWS * columns


@inlined
def apply_coupling(w: Any, places: Any, tables: Any, ahead: Any) -> Any:
    """Fill F = f + W t for two tiles, with t = theta - origin, and return both (f + F) . t / 2.

    places: the first tile's theta and F; the step to the second tile's; and a work space of seven
    times (amplitudes + `PANEL_ROWS`) elements.
    tables: the complex tables of the origin and of f, `Terms.runs`, and the planes of `pack`.
    ahead: all kets, all sums, and the number of the first tile.
    """
    theta, f, step, t = places
    origin, fock, runs, planes = tables
    count = len(fock) // 2
    span = count + PANEL_ROWS
    twice = other = zero = splat(w, 0, 0)
    for i in range(count):
        x = load(w, theta + i) - entry(w, origin, 2 * i)
        y = load(w, theta + step + i) - entry(w, origin, 2 * i)
        store(w, t + i, real_parts(x, y))
        store(w, t + span + i, imaginary_parts(x, y))
        store(w, t + 2 * span + i, real_parts(x, y) + imaginary_parts(x, y))
    for i in range(3 * span, 6 * span):
        store(w, t + i, zero)
    _apply_terms(w, t, span, runs, planes, ahead)
    for i in range(count):
        p, q, own = load(w, t + 3 * span + i), load(w, t + 4 * span + i), entry(w, fock, 2 * i)
        real, imaginary = p - q, load(w, t + 5 * span + i) - p - q
        x, y = own + real_parts(real, imaginary), own + imaginary_parts(real, imaginary)
        store(w, f + i, x)
        store(w, f + step + i, y)
        real, imaginary = load(w, t + i), load(w, t + span + i)
        twice = add_product(twice, own + x, real_parts(real, imaginary))
        other = add_product(other, own + y, imaginary_parts(real, imaginary))
    return add_scaled(zero, 0.5, twice), add_scaled(zero, 0.5, other)
