"""The overlap of two sets of double excitations over their particles, one pair per lane.

The lanes hold kets that share their amplitudes, so both tables enter as scalars. Taking one
particle b at a time keeps the work in the first cache.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from nosd_torch.kernels.fused.cache import compiled
from nosd_torch.kernels.fused.lanes import VECTOR_BYTES, add_product, load, splat, store
from nosd_torch.kernels.fused.matrices import View, accumulate, inlined, product, put


@inlined
def _times(w: Any, total: Any, table: Any, place: Any, value: Any) -> Any:
    real = np.uint64(place)
    return add_product(total, splat(w, table[real], table[real + np.uint64(1)]), value)


@inlined
def _table_product(w: Any, c: View, table: Any, start: int, b: View, shape: View) -> None:
    """C = T B, for a matrix T of complex scalars that lies by rows from `start` on."""
    rows, inner, columns = shape
    zero, step = splat(w, 0, 0), 2 * inner
    for i in range(0, rows, 5):
        last = rows - i - 1
        r1, r2, r3, r4 = (
            min(1, last) * step,
            min(2, last) * step,
            min(3, last) * step,
            min(4, last) * step,
        )
        for j in range(columns):
            p, q, place = 2 * start + i * step, b[0] + j * b[2], c[0] + i * c[1] + j * c[2]
            x0 = x1 = x2 = x3 = x4 = zero
            for _ in range(inner):
                u = load(w, q)
                x0, x1 = _times(w, x0, table, p, u), _times(w, x1, table, p + r1, u)
                x2, x3 = _times(w, x2, table, p + r2, u), _times(w, x3, table, p + r3, u)
                x4 = _times(w, x4, table, p + r4, u)
                p += 2
                q += b[1]
            put(w, place, c[1], x0, x1, x2, x3, last + 1)
            if last > 3:
                store(w, place + 4 * c[1], x4)


@compiled
def _grams(w: Any, sizes: Any, left: Any, right: Any, maps: Any, out: Any) -> None:
    """left (N, h, c, a) and right (F, b, g, d) are flat; maps (N, F, tiles, ab + cd) are lanes."""
    a, h, c, b, g, d = sizes[0], sizes[1], sizes[2], sizes[3], sizes[4], sizes[5]
    unit, count = np.int64(1), a * b + c * d
    moved, met = count, count + h * c
    gram = met + g * c
    for tile in range(maps.shape[0] * maps.shape[1] * maps.shape[2]):
        bra, frame = divmod(tile // maps.shape[2], maps.shape[1])
        for i in range(count):
            store(w, i, load(maps, tile * count + i))
        for k in range(b):
            _table_product(
                w, (moved, unit, unit), left, bra * h * c * a, (k * a, unit, unit), (h * c, a, unit)
            )
            _table_product(
                w, (met, c, unit), right, (frame * b + k) * g * d, (a * b, c, unit), (g, d, c)
            )
            product(w, (gram, g, unit), (moved, c, unit), (met, unit, c), (h, c, g))
            accumulate(out, tile * h * g, splat(w, 1, 0), w, gram, h * g)


def fused_gram(left: Tensor, first: Tensor, second: Tensor, right: Tensor) -> Tensor:
    """einsum("nahc,nkab,nkcd,kbgd->nkhg"), where runs of kets k share one entry of `right`."""
    (count, a, h, c), (frames, b, g, d) = left.shape, right.shape
    group, lanes = first.shape[1] // frames, VECTOR_BYTES // left.real.element_size()
    tiles = -(-group // lanes)
    flat = torch.view_as_real(torch.cat([first.mT.flatten(2), second.mT.flatten(2)], dim=2))
    flat = flat.unflatten(1, (frames, group))
    if group % lanes:
        flat = torch.nn.functional.pad(flat, (0, 0, 0, 0, 0, -group % lanes))
    maps = flat.unflatten(2, (tiles, lanes)).movedim(3, -1).contiguous()
    out = maps.new_zeros(count, frames, tiles, h * g, 2, lanes)
    work = maps.new_empty(a * b + c * d + (h + g) * c + h * g, 2, lanes)
    tables = (
        torch.view_as_real(x.contiguous()).flatten().numpy() for x in (left.movedim(1, -1), right)
    )
    _grams(work.numpy(), np.array([a, h, c, b, g, d]), *tables, maps.numpy(), out.numpy())
    grams = torch.view_as_complex(out.movedim(-1, 3).contiguous())
    return grams.flatten(2, 3)[:, :, :group].reshape(count, -1, h, g)
