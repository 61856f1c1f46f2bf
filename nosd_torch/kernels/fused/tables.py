"""Products of a matrix that all lanes share with a matrix of lane elements.

The shared matrix is a flat real array of complex numbers, whose entries are broadcast.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from nosd_torch.kernels.fused.lanes import add_product, load, splat, store
from nosd_torch.kernels.fused.matrices import View, inlined

TILE_ROWS = 5  # ten accumulators, which leaves room for the operands in sixteen registers


def as_table(values: Tensor) -> Any:
    """A complex tensor as the flat real array that the products read."""
    return torch.view_as_real(values.resolve_conj().contiguous()).flatten().numpy()


@inlined
def _times(w: Any, total: Any, table: Any, place: Any, value: Any) -> Any:
    real = np.uint64(place)
    return add_product(total, splat(w, table[real], table[real + np.uint64(1)]), value)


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
