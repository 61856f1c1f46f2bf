"""The overlap of two sets of double excitations, with one pair of determinants in each lane.

The bra's amplitudes are transformed to the ket's particles b < d, and the ket's amplitudes to the
bra's holes i < k, one index at a time. The two results are then multiplied entry by entry. The loop
takes one particle b at a time, so that neither result is ever held whole.

The lanes hold kets that share their amplitudes, so both tables enter as scalars. A ket whose
amplitudes are the complex conjugates can join them: its inv(A) is conjugated before the loop, and
its transformed amplitudes within it.

Orbitals are numbered over both spins, up before down, and the block of amplitudes for the spins
s <= t has the number s + t. An unrotated ket's orbitals overlap only with those of their own spin.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from nosd_torch.kernels.fused.cache import compiled
from nosd_torch.kernels.fused.lanes import (
    VECTOR_BYTES,
    add_product,
    conjugate,
    load,
    splat,
    store,
    where_less,
)
from nosd_torch.kernels.fused.matrices import inlined, product
from nosd_torch.kernels.fused.tables import as_table, table_product

_STRIP = 4  # the rows of a register tile of `product`
_PAIRS_TOGETHER = 20  # pairs of holes; both kinds of register tile divide it


@inlined
def _reach(counts: Any, spin: int, rotated: bool) -> tuple[int, int]:
    """The first and the number of the other side's orbitals that overlap with this spin's."""
    if rotated:
        return 0, counts[0] + counts[1]
    return spin * counts[0], counts[spin]


@inlined
def _unpack(matrix: Any, table: Any, place: int, step: int, shape: Any, same_spin: bool) -> None:
    """Copy amplitudes that lie `step` apart into a matrix over two holes of this `shape`."""
    rows, columns = shape
    matrix[: 2 * rows * columns] = 0
    for j in range(rows):
        for k in range(j + 1 if same_spin else 0, columns):
            for part in range(2):
                matrix[2 * (j * columns + k) + part] = table[2 * place + part]
                if same_spin:
                    matrix[2 * (k * columns + j) + part] = -table[2 * place + part]
            place += step


@inlined
def _move_holes(w: Any, places: Any, matrix: Any, o: Any, spins: Any, rotated: bool) -> None:
    """Transform a matrix over the ket's holes of these spins into X (n, n) over the bra's.

    For equal spins X is antisymmetric, and only its upper part is filled.
    """
    inverse, half, moved = places
    s, t = spins
    n, unit = o[0] + o[1], np.int64(1)
    (i0, rows), (k0, columns) = _reach(o, s, rotated), _reach(o, t, rotated)
    first = (inverse + s * o[0] * n + i0, n, unit)
    transposed = (np.int64(0), unit, o[t])
    table_product(w, (half, rows, unit), matrix, transposed, w, first, (o[t], o[s], rows), False)
    for i in range(0, rows, _STRIP):
        k = i + 1 if s == t else 0
        target = (moved + (i0 + i) * n + k0 + k, n, unit)
        second = (inverse + t * o[0] * n + k0 + k, n, unit)
        shape = (min(_STRIP, rows - i), o[t], columns - k)
        product(w, target, (half + i, unit, rows), second, shape)


@inlined
def _ket_side(w: Any, places: Any, matrix: Any, tables: Any, ket: int, b: int, layout: Any) -> None:
    """Fill [d, pair of the bra's holes] with the ket's amplitudes, for all particles d > b."""
    inverse, half, moved, result = places
    o, v, starts, pairs, rotated = layout
    n = o[0] + o[1]
    zero, is_conjugate = splat(w, 0, 0), load(w, inverse + n * n)
    for d in range(b + 1, v[0] + v[1]):
        s, t = np.int64(b >= v[0]), np.int64(d >= v[0])
        count = starts[s + t + 1] - starts[s + t]
        place = (ket * v[s] + b - s * v[0]) * count * v[t] + d - t * v[0]
        _unpack(matrix, tables[s + t], place, v[t], (o[s], o[t]), s == t)
        _move_holes(w, (inverse, half, moved), matrix, o, (s, t), rotated)
        first, last = (0, len(pairs)) if rotated else (starts[s + t], starts[s + t + 1])
        for h in range(first, last):
            i, k = pairs[h, 0], pairs[h, 1]
            value = load(w, moved + i * n + k)
            if rotated and s != t:
                value = value - load(w, moved + k * n + i)
            value = where_less(zero, is_conjugate, conjugate(value), value)
            store(w, result + d * len(pairs) + h, value)


@inlined
def _move_first_particle(
    w: Any, half: int, table: Any, start: int, n_pairs: int, b: int, v: Any, spins: Any, both: bool
) -> None:
    """Fill [pair of holes, remaining particle], with one particle replaced by the ket's b.

    The amplitudes [pair of holes, c, a] begin at `start`. With `both`, b replaces c as well as a,
    which changes the sign.
    """
    s, t = spins
    size, unit = v[0] + v[1], np.int64(1)
    row = v[s] * v[t]
    overlaps = (s * v[0] * size + b, size, unit)
    for c in range(v[t]):
        target, source = (half + t * v[0] + c, size, unit), (start + c * v[s], row, unit)
        table_product(w, target, table, source, w, overlaps, (n_pairs, v[s], unit), False)
    overlaps = (t * v[0] * size + b, size, unit)
    for a in range(v[s] if both else 0):
        target, source = (half + a, size, unit), (start + a, row, v[s])
        table_product(w, target, table, source, w, overlaps, (n_pairs, v[t], unit), False)
        for place in range(half + a, half + a + n_pairs * size, size):
            store(w, place, splat(w, 0, 0) - load(w, place))


@inlined
def _meet_bra_side(w: Any, places: Any, tables: Any, bra: int, b: int, layout: Any) -> Any:
    """The sum over d > b and the bra's pairs of holes, given the result of `_ket_side`."""
    half, moved, ket_side = places
    _, v, starts, pairs, rotated = layout
    size, unit = v[0] + v[1], np.int64(1)
    total = splat(w, 0, 0)
    for block in range(3):
        s, t = block // 2, (block + 1) // 2
        if not rotated and s != (b >= v[0]):
            continue
        both = rotated and s != t
        c0, inner = _reach(v, t, both)
        d0, reach = _reach(v, t, rotated)
        first, last = max(d0, b + 1), d0 + reach
        count = starts[block + 1] - starts[block]
        for h in range(0, count if first < last else 0, _PAIRS_TOGETHER):
            n_pairs = min(_PAIRS_TOGETHER, count - h)
            start = (bra * count + h) * v[s] * v[t]
            _move_first_particle(w, half, tables[block], start, n_pairs, b, v, (s, t), both)
            overlaps, shape = (c0 * size + first, size, unit), (n_pairs, inner, last - first)
            product(
                w,
                (moved + first * n_pairs, unit, n_pairs),
                (half + c0, size, unit),
                overlaps,
                shape,
            )
            for d in range(first, last):
                mine, theirs = moved + d * n_pairs, ket_side + d * len(pairs) + starts[block] + h
                for r in range(n_pairs):
                    total = add_product(total, load(w, mine + r), load(w, theirs + r))
    return total


@compiled
def _overlaps(w: Any, matrix: Any, layout: Any, tables: Any, maps: Any, out: Any) -> None:
    """Fill `out` (B, sets of kets, tiles, 2, L).

    w, matrix: work arrays of lane elements and of reals.
    layout: o and v for both spins; where each block begins among the pairs of holes; those pairs
    (H, 2); and whether the kets are rotated in spin.
    tables: three flat blocks [bra, pair of holes, c, a], and three [set, b, pair of holes, d].
    maps (B, sets of kets, tiles, entries, 2, L): Z and inv(A) over both spins, and then a 1 for a
    conjugate ket.
    """
    o, v = layout[:2]
    n, size = o[0] + o[1], v[0] + v[1]
    entries = size * size + n * n + 1
    room = max(n * n, _PAIRS_TOGETHER * size)
    half, moved, ket_side = entries, entries + room, entries + 2 * room
    for tile in range(maps.shape[0] * maps.shape[1] * maps.shape[2]):
        bra, ket = divmod(tile // maps.shape[2], maps.shape[1])
        for i in range(entries):
            store(w, i, load(maps, tile * entries + i))
        total = splat(w, 0, 0)
        for b in range(size):
            _ket_side(w, (size * size, half, moved, ket_side), matrix, tables[1], ket, b, layout)
            total = total + _meet_bra_side(w, (half, moved, ket_side), tables[0], bra, b, layout)
        store(out, tile, total)


def _layout(shapes: list[tuple[int, int]], rotated: bool) -> tuple[Any, ...]:
    o, v = np.array([*shapes, (0, 0)][:2]).T.copy()
    pairs = np.column_stack(np.triu_indices(o.sum(), 1))
    blocks = (pairs >= o[0]).sum(1)
    starts = np.append(0, np.bincount(blocks, minlength=3).cumsum())
    return o, v, starts, pairs[blocks.argsort(kind="stable")], rotated


def fused_doubles(
    amplitudes: tuple[dict[tuple[int, int], Tensor], ...],
    maps: tuple[Tensor, Tensor],
    sharing: tuple[int, int],
    shapes: list[tuple[int, int]],
    rotated: bool,
) -> Tensor:
    """W_I (inv(A) Z)^2 W_J / 4, shape (B, K).

    Args:
        amplitudes: The blocks of W for each bra, and for each set of kets that share them.
        maps: Z (B, K, v, v) and inv(A) (B, K, n, n), over both spins.
        sharing: The number of groups in such a set, and of kets in a group. The first group has the
            set's amplitudes, and a second one has their complex conjugates.
        shapes: The numbers of occupied and empty orbitals in each block of a bra.
        rotated: Whether the kets are rotated in spin.
    """
    count, _, size, _ = maps[0].shape
    n = maps[1].shape[2]
    lanes = VECTOR_BYTES // maps[0].real.element_size()
    particles, holes = (x.flatten(2).unflatten(1, (-1, *sharing)) for x in maps)
    flat = torch.view_as_real(
        torch.cat([particles, holes, holes.new_zeros(*holes.shape[:4], 1)], dim=4)
    )
    flat[:, :, 1:, :, size * size :, 1] *= -1
    flat[:, :, 1:, :, -1, 0] = 1
    flat = flat.flatten(2, 3)
    n_kets = flat.shape[2]
    if n_kets % lanes:
        flat = torch.nn.functional.pad(flat, (0, 0, 0, 0, 0, -n_kets % lanes))
    tiled = flat.unflatten(2, (-1, lanes)).movedim(3, -1).contiguous()
    out = tiled.new_empty(*tiled.shape[:3], 2, lanes)
    room = flat.shape[3] + 2 * max(n * n, _PAIRS_TOGETHER * size) + size * n * (n - 1) // 2
    nothing = maps[0].new_zeros(0, 0)
    left, right = ([x.get(key, nothing) for key in ((0, 0), (0, 1), (1, 1))] for x in amplitudes)
    tables = tuple(as_table(x.movedim(1, -1)) for x in left), tuple(map(as_table, right))
    work = tiled.new_empty(room, 2, lanes).numpy(), tiled.new_empty(2 * n * n).numpy()
    _overlaps(*work, _layout(shapes, rotated), tables, tiled.numpy(), out.numpy())
    found = torch.view_as_complex(out.mT.contiguous())
    return found.flatten(2)[:, :, :n_kets].reshape(count, -1)
