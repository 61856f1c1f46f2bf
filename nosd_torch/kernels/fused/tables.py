"""Products of a matrix that all lanes share with a matrix of lane elements.

The shared matrix is a flat real array, whose entries are broadcast. It holds complex numbers, or
a real matrix in strips of `PANEL_ROWS` rows, column by column.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nosd_torch.kernels.fused.lanes import add_product, add_scaled, load, splat, store
from nosd_torch.kernels.fused.matrices import WIDE, View, inlined

TILE_ROWS = 5  # ten accumulators, which leaves room for the operands in sixteen registers
PANEL_ROWS = 8 if WIDE else 6  # of a strip of a real matrix, whose entries take one register each


def as_table(values: Tensor) -> Any:
    """A complex tensor as the flat real array that the products read."""
    return torch.view_as_real(values.resolve_conj().contiguous()).flatten().numpy()


def as_tables(values: Tensor) -> Any:
    """One such array for each of the B entries of a tensor (B, ...)."""
    return as_table(values).reshape(len(values), 2 * values.shape[1:].numel())


def as_strips(matrix: Any, fill: int = 0) -> Any:
    """An array (rows, columns) as flat strips. Rows of `fill` complete the last one."""
    rows, columns = matrix.shape
    padded = np.full((math.ceil(rows / PANEL_ROWS) * PANEL_ROWS, columns), fill, matrix.dtype)
    padded[:rows] = matrix
    return padded.reshape(len(padded) // PANEL_ROWS, PANEL_ROWS, columns).swapaxes(1, 2).ravel()


@inlined
def strip_product(values: Any, place: int, w: Any, x: int, columns: int) -> Any:
    """Eight elements that begin with the product of the strip at `place` and the vector at `x`."""
    y0 = y1 = y2 = y3 = y4 = y5 = y6 = y7 = splat(w, 0, 0)
    for column in range(columns):
        u = load(w, x + column)
        k = np.uint64(place + column * PANEL_ROWS)
        y0 = add_scaled(y0, values[k], u)
        y1 = add_scaled(y1, values[k + np.uint64(1)], u)
        y2 = add_scaled(y2, values[k + np.uint64(2)], u)
        y3 = add_scaled(y3, values[k + np.uint64(3)], u)
        y4 = add_scaled(y4, values[k + np.uint64(4)], u)
        y5 = add_scaled(y5, values[k + np.uint64(5)], u)
        if WIDE:
            y6 = add_scaled(y6, values[k + np.uint64(6)], u)
            y7 = add_scaled(y7, values[k + np.uint64(7)], u)
    return y0, y1, y2, y3, y4, y5, y6, y7


@inlined
def entry(w: Any, table: Any, place: int) -> Any:
    """The complex number at `place` and `place` + 1 of a table, in every lane."""
    real = np.uint64(place)
    return splat(w, table[real], table[real + np.uint64(1)])


@inlined
def _times(w: Any, total: Any, table: Any, place: Any, value: Any) -> Any:
    return add_product(total, entry(w, table, place), value)


@inlined
def _put(target: Any, place: int, value: Any, adds: bool) -> None:
    store(target, place, value + load(target, place) if adds else value)


@inlined
def table_product(
    target: Any, c: View, table: Any, a: View, w: Any, b: View, shape: View, adds: bool
) -> None:
    """C = A B, or C += A B, for shape (rows, inner, columns).

    C lies in `target`, the shared matrix A in `table`, and B in `w`.
    """
    rows, inner, columns = shape
    zero = splat(w, 0, 0)
    step = 2 * a[1]
    for i in range(0, rows, TILE_ROWS):
        last = rows - i - 1
        r1, r2 = min(1, last) * step, min(2, last) * step
        r3, r4 = min(3, last) * step, min(4, last) * step
        for j in range(columns):
            p = 2 * a[0] + i * step
            q = b[0] + j * b[2]
            x0 = x1 = x2 = x3 = x4 = zero
            for _ in range(inner):
                u = load(w, q)
                x0, x1 = _times(w, x0, table, p, u), _times(w, x1, table, p + r1, u)
                x2, x3 = _times(w, x2, table, p + r2, u), _times(w, x3, table, p + r3, u)
                x4 = _times(w, x4, table, p + r4, u)
                p += 2 * a[2]
                q += b[1]
            place = c[0] + i * c[1] + j * c[2]
            _put(target, place, x0, adds)
            if last > 0:
                _put(target, place + c[1], x1, adds)
            if last > 1:
                _put(target, place + 2 * c[1], x2, adds)
            if last > 2:
                _put(target, place + 3 * c[1], x3, adds)
            if last > 3:
                _put(target, place + 4 * c[1], x4, adds)
