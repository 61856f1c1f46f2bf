"""The overlap of two sets of double excitations, with one pair of determinants in each lane.

The lanes hold kets that share their amplitudes, so both tables enter as scalars. The particles are
summed first, to a Gram matrix between pairs of holes. Taking one particle b at a time keeps that
work in the first cache. Two pairs of holes then overlap by a 2 x 2 minor of inv(A).
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from nosd_torch.kernels.fused.cache import compiled
from nosd_torch.kernels.fused.lanes import VECTOR_BYTES, add_product, load, splat, store
from nosd_torch.kernels.fused.matrices import accumulate, inlined, product
from nosd_torch.kernels.fused.tables import as_table, table_product


@inlined
def _over_holes(w: Any, gram: int, inverse: int, size: int, left: Any, right: Any) -> Any:
    """The sum of the Gram matrix times the minors of inv(A), whose rows are the ket's holes."""
    total = splat(w, 0, 0)
    for h in range(len(left)):
        i, k = inverse + left[h, 0], inverse + left[h, 1]
        for g in range(len(right)):
            j, n = size * right[g, 0], size * right[g, 1]
            minor = load(w, j + i) * load(w, n + k) - load(w, j + k) * load(w, n + i)
            total = add_product(total, minor, load(w, gram + h * len(right) + g))
    return total


@compiled
def _overlaps(w: Any, sizes: Any, tables: Any, holes: Any, maps: Any, out: Any) -> None:
    """The tables (N, h, c, a) and (F, b, g, d) are flat; maps (N, F, tiles, entries) are lanes."""
    a, h, c, b, g, d, n = sizes[0], sizes[1], sizes[2], sizes[3], sizes[4], sizes[5], sizes[6]
    left, right = tables
    unit = np.int64(1)
    inverse = a * b + c * d
    count = inverse + n * n
    moved, met = count, count + h * c
    part = met + g * c
    gram = part + h * g
    for tile in range(maps.shape[0] * maps.shape[1] * maps.shape[2]):
        bra, group = divmod(tile // maps.shape[2], maps.shape[1])
        for i in range(count):
            store(w, i, load(maps, tile * count + i))
        for i in range(gram, gram + h * g):
            store(w, i, splat(w, 0, 0))
        for k in range(b):
            first = (bra * h * c * a, a, unit)
            table_product(
                w, (moved, unit, unit), left, first, w, (k * a, unit, unit), (h * c, a, unit), False
            )
            second = ((group * b + k) * g * d, d, unit)
            table_product(w, (met, c, unit), right, second, w, (a * b, c, unit), (g, d, c), False)
            product(w, (part, g, unit), (moved, c, unit), (met, unit, c), (h, c, g))
            accumulate(w, gram, splat(w, 1, 0), w, part, h * g)
        store(out, tile, _over_holes(w, gram, inverse, n, holes[0], holes[1]))


def fused_overlaps(
    left: Tensor, maps: tuple[Tensor, Tensor, Tensor], right: Tensor, holes: tuple[Tensor, Tensor]
) -> Tensor:
    """einsum("nahc,nkab,nkcd,kbgd,nkhg->nk", left, first, second, right, minors).

    Args:
        left: The amplitudes of each bra.
        maps: The overlaps `first` and `second` of the particles, and inv(A) over both spins.
        right: The amplitudes of each run of kets k that share theirs.
        holes: The columns (h, 2) and the rows (g, 2) of inv(A) that make up each minor.
    """
    (count, a, h, c), (n_groups, b, g, d) = left.shape, right.shape
    first, second, inverse = maps
    group = first.shape[1] // n_groups
    lanes = VECTOR_BYTES // left.real.element_size()
    tiles = -(-group // lanes)
    entries = torch.cat([x.flatten(2) for x in (first.mT, second.mT, inverse)], dim=2)
    flat = torch.view_as_real(entries).unflatten(1, (n_groups, group))
    if group % lanes:
        flat = torch.nn.functional.pad(flat, (0, 0, 0, 0, 0, -group % lanes))
    tiled = flat.unflatten(2, (tiles, lanes)).movedim(3, -1).contiguous()
    out = tiled.new_empty(count, n_groups, tiles, 2, lanes)
    work = tiled.new_empty(entries.shape[2] + (h + g) * c + 2 * h * g, 2, lanes)
    sizes = np.array([a, h, c, b, g, d, inverse.shape[2]])
    tables = as_table(left.movedim(1, -1)), as_table(right)
    pairs = tuple(x.contiguous().numpy() for x in holes)
    _overlaps(work.numpy(), sizes, tables, pairs, tiled.numpy(), out.numpy())
    found = torch.view_as_complex(out.mT.contiguous())
    return found.flatten(2)[:, :, :group].reshape(count, -1)
