"""The overlaps of `kernels.pairs.overlaps` in a compiled loop, with one ket in each lane."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from nosd_torch.kernels.fused.cache import compiled
from nosd_torch.kernels.fused.lanes import splat, store
from nosd_torch.kernels.fused.matrices import determinant
from nosd_torch.kernels.fused.tables import as_table, table_product
from nosd_torch.kernels.fused.tiles import Tiles
from nosd_torch.kernels.types import Blocks


@compiled
def _overlaps(w: Any, sizes: Any, bras: Any, tiny: Any, kets: Any, out: Any) -> None:
    """Fill `out` (N, tiles, 2, L).

    `sizes` holds m and each o_s, `bras` is the table of each bra's adjoint blocks (o_s, m), and
    `tiny` holds the least squared pivot that may be divided by.
    """
    m = sizes[0]
    entries = m * sizes[1:].sum()
    start, unit = np.int64(0), np.int64(1)
    for tile in range(len(kets)):
        for bra in range(len(out)):
            overlap = splat(w, 1, 0)
            at = 0
            for o in sizes[1:]:
                rows, ket = (bra * entries + at, m, unit), (tile * (entries + 2) + at, o, unit)
                table_product(w, (start, o, unit), bras, rows, kets, ket, (o, m, o), False)
                overlap = overlap * determinant(w, o, splat(w, tiny[0], 0))
                at += m * o
            store(out, bra * len(kets) + tile, overlap)


def fused_overlaps(bras: Blocks, kets: Blocks) -> Tensor:
    """<I|J> (N, K) for bras (N, m, o_s) and kets (K, m, o_s) of one precision."""
    if [u.shape[1:] for u in bras] != [u.shape[1:] for u in kets]:  # the loop checks no bounds
        raise ValueError("The bras and the kets must have blocks of the same shapes.")
    tiles = Tiles(kets)
    sizes = np.array([bras[0].shape[1], *(u.shape[2] for u in bras)])
    table = as_table(torch.cat([u.mH.flatten(1) for u in bras], dim=1))
    tiny = tiles.array.new_full((1,), torch.finfo(tiles.dtype).tiny)
    found = tiles.zeros(len(bras[0]), tiles.n_tiles)
    work = tiles.zeros(int(sizes[1:].max()) ** 2)
    _overlaps(work.numpy(), sizes, table, tiny.numpy(), tiles.array.numpy(), found.numpy())
    return torch.view_as_complex(found.mT.contiguous()).flatten(1)[:, : tiles.count]
