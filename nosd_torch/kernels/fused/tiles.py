"""Kets in the layout of the compiled loops: tiles of one ket per lane."""

import math

import torch
from torch import Tensor

from nosd_torch.kernels.fused.lanes import VECTOR_BYTES
from nosd_torch.kernels.types import Blocks


def flatten(dets: Blocks, *extras: Tensor) -> Tensor:
    """Each determinant's entries, and then one of each extra, as reals (K, entries, 2)."""
    columns = [u.flatten(1) for u in dets] + [x[:, None].to(dets[0].dtype) for x in extras]
    return torch.view_as_real(torch.cat(columns, dim=1))


def unflatten(flat: Tensor, like: Blocks) -> Blocks:
    """From entries (..., entries) to blocks (..., m, o_s)."""
    blocks = flat.split([u.shape[1] * u.shape[2] for u in like], dim=-1)
    return tuple(x.unflatten(-1, u.shape[1:]) for x, u in zip(blocks, like, strict=True))


class Tiles:
    """Kets or walkers (K, m, o_s), with two extra numbers for each.

    The extras are a ket's coefficient and the number of its determinant, or else zeros.

    Attributes:
        array: Shape (tiles, entries + 2, 2, lanes), in the precision of the kets.
    """

    def __init__(self, kets: Blocks, extras: tuple[Tensor, Tensor] | None = None) -> None:
        self.dtype = kets[0].real.dtype
        self.count = len(kets[0])
        self.lanes = VECTOR_BYTES // self.dtype.itemsize
        self.n_tiles = math.ceil(self.count / self.lanes)
        self.entries = sum(u[0].numel() for u in kets)
        flat = flatten(kets, *(extras or kets[0].new_zeros(2, self.count)))
        if self.count % self.lanes:  # copies of a real ket, so that no lane divides by zero
            flat = torch.cat([flat, flat[-1:].expand(-self.count % self.lanes, -1, -1)])
            flat[self.count :, -2:] = 0
        self.array = flat.unflatten(0, (self.n_tiles, self.lanes)).permute(0, 2, 3, 1).contiguous()

    def zeros(self, *shape: int) -> Tensor:
        """Zeroed lane elements."""
        return self.array.new_zeros(*shape, 2, self.lanes)

    def by_ket(self, sums: Tensor) -> Tensor:
        """From sums (tiles, n, entries, 2, lanes) to complex ones (n, K, entries)."""
        unpacked = torch.view_as_complex(sums.permute(1, 0, 4, 2, 3).contiguous())
        return unpacked.flatten(1, 2)[:, : self.count]
