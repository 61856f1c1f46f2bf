"""The exponential of a combination of symmetric matrices, with one combination in each lane."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from nosd_torch.kernels.fused.cache import compiled
from nosd_torch.kernels.fused.lanes import add_scaled, load, splat, store
from nosd_torch.kernels.fused.matrices import inlined, product
from nosd_torch.kernels.fused.tiles import Tiles
from nosd_torch.kernels.workers import over_bras

_RUN = 6  # entries that are summed together: twelve accumulators, for sixteen registers


@inlined
def _combine(w: Any, table: Any, places: Any, source: Any, first: int) -> None:
    """Fill the matrix at the start of `w`, from the weights in `source` that begin at `first`."""
    for run in range(len(table)):
        x0 = x1 = x2 = x3 = x4 = x5 = splat(w, 0, 0)
        for k in range(table.shape[1]):
            u = load(source, first + k)
            x0, x1 = add_scaled(x0, table[run, k, 0], u), add_scaled(x1, table[run, k, 1], u)
            x2, x3 = add_scaled(x2, table[run, k, 2], u), add_scaled(x3, table[run, k, 3], u)
            x4, x5 = add_scaled(x4, table[run, k, 4], u), add_scaled(x5, table[run, k, 5], u)
        for i, value in enumerate((x0, x1, x2, x3, x4, x5)):
            store(w, places[run, i, 0], value)
            store(w, places[run, i, 1], value)


@compiled
def _changes(w: Any, sizes: Any, table: Any, places: Any, source: Any, out: Any) -> None:
    """The Taylor series without its first term. `source` holds the columns, then the weights."""
    m, n, order = sizes[0], sizes[1], sizes[2]
    unit = np.int64(1)
    _combine(w, table, places, source, m * n)
    matrix, term, following = (0 * unit, m, unit), m * m, m * m + m * n
    for i in range(m * n):
        store(w, term + i, load(source, i))
    for power in range(1, order + 1):
        product(w, (following, n, unit), matrix, (term, n, unit), (m, m, n))
        for i in range(m * n):
            value = add_scaled(splat(w, 0, 0), 1 / power, load(w, following + i))
            store(w, term + i, value)
            store(out, i, load(out, i) + value)


class Exponential:
    """Applies exp(sum_x t_x L_x) to columns, for real symmetric L_x and many sets of complex t_x.

    The change of the columns is computed in single precision, so the exponent should be small.

    Args:
        matrices: L, of shape (M, M, X), on the CPU.
        order: The highest power of the Taylor series.
    """

    def __init__(self, matrices: Tensor, order: int) -> None:
        self._order = order
        size = len(matrices)
        pairs = torch.tril_indices(size, size, device="cpu")
        pairs = torch.cat([pairs, pairs.new_zeros(2, -pairs.shape[1] % _RUN)], dim=1)
        p, q = pairs.view(2, -1, _RUN)
        self._places = torch.stack([p * size + q, q * size + p], dim=2).numpy()
        self._table = np.empty((len(p), matrices.shape[2], _RUN), np.float32)
        for run, rows in enumerate(zip(p, q, strict=True)):  # which avoids a second large array
            self._table[run] = matrices[rows].T.numpy()

    def __call__(self, weights: Tensor, columns: Tensor) -> Tensor:
        """The new columns (W, M, n), for the weights t (W, X)."""
        _, size, count = columns.shape
        tiles = Tiles(tuple(x.to(torch.complex64) for x in (columns, weights[:, :, None])))
        sizes = np.array([size, count, self._order])
        changes = tiles.zeros(tiles.n_tiles, 1, size * count)

        def work(share: list[int]) -> None:
            scratch = tiles.zeros(size * (size + 2 * count)).numpy()
            for tile in share:
                source, out = tiles.array[tile].numpy(), changes[tile, 0].numpy()
                _changes(scratch, sizes, self._table, self._places, source, out)

        over_bras(work, tiles.n_tiles, columns.device)
        return columns + tiles.by_ket(changes)[0].view(columns.shape)
