"""The overlap of two sets of double excitations over their particles, one pair per lane.

The lanes hold kets that share their amplitudes, so both tables enter as scalars. Taking one
particle b at a time keeps the work in the first cache.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from nosd_torch.kernels.fused.cache import compiled
from nosd_torch.kernels.fused.lanes import VECTOR_BYTES, load, splat, store
from nosd_torch.kernels.fused.matrices import accumulate, product
from nosd_torch.kernels.fused.tables import as_table, table_product


@compiled
def _grams(w: Any, sizes: Any, left: Any, right: Any, maps: Any, out: Any) -> None:
    """left (N, h, c, a) and right (F, b, g, d) are flat; maps (N, F, tiles, ab + cd) are lanes."""
    a, h, c, b, g, d = sizes[0], sizes[1], sizes[2], sizes[3], sizes[4], sizes[5]
    unit = np.int64(1)
    count = a * b + c * d
    moved, met = count, count + h * c
    gram = met + g * c
    for tile in range(maps.shape[0] * maps.shape[1] * maps.shape[2]):
        bra, group = divmod(tile // maps.shape[2], maps.shape[1])
        for i in range(count):
            store(w, i, load(maps, tile * count + i))
        for k in range(b):
            first = (bra * h * c * a, a, unit)
            table_product(
                w, (moved, unit, unit), left, first, w, (k * a, unit, unit), (h * c, a, unit), False
            )
            second = ((group * b + k) * g * d, d, unit)
            table_product(w, (met, c, unit), right, second, w, (a * b, c, unit), (g, d, c), False)
            product(w, (gram, g, unit), (moved, c, unit), (met, unit, c), (h, c, g))
            accumulate(out, tile * h * g, splat(w, 1, 0), w, gram, h * g)


def fused_gram(left: Tensor, first: Tensor, second: Tensor, right: Tensor) -> Tensor:
    """einsum("nahc,nkab,nkcd,kbgd->nkhg"), where runs of kets k share one entry of `right`."""
    (count, a, h, c), (n_groups, b, g, d) = left.shape, right.shape
    group = first.shape[1] // n_groups
    lanes = VECTOR_BYTES // left.real.element_size()
    tiles = -(-group // lanes)
    flat = torch.view_as_real(torch.cat([first.mT.flatten(2), second.mT.flatten(2)], dim=2))
    flat = flat.unflatten(1, (n_groups, group))
    if group % lanes:
        flat = torch.nn.functional.pad(flat, (0, 0, 0, 0, 0, -group % lanes))
    maps = flat.unflatten(2, (tiles, lanes)).movedim(3, -1).contiguous()
    out = maps.new_zeros(count, n_groups, tiles, h * g, 2, lanes)
    work = maps.new_empty(a * b + c * d + (h + g) * c + h * g, 2, lanes)
    tables = as_table(left.movedim(1, -1)), as_table(right)
    _grams(work.numpy(), np.array([a, h, c, b, g, d]), *tables, maps.numpy(), out.numpy())
    grams = torch.view_as_complex(out.movedim(-1, 3).contiguous())
    return grams.flatten(2, 3)[:, :, :group].reshape(count, -1, h, g)
