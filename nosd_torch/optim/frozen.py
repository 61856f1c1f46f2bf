"""Leave alone the parameters that do not require a gradient.

The optimizers work on orthonormal determinants with free coefficients. That describes the same
states: a frozen block of orbitals fixes only the space that they span, and the length of a free
orbital stands in for a frozen coefficient. `assign` goes back to the frozen tensors.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import InputError
from nosd_torch.kernels.types import Blocks


class Freedom(NamedTuple):
    """What a step may change."""

    weights: Tensor  # (N,), bool: the determinants whose weight in the sum can change
    blocks: tuple[bool, ...]  # the blocks whose orbitals can change

    @classmethod
    def of(cls, psi: SlaterSum) -> "Freedom":
        """The freedom that a state's parameters have now."""
        for u in psi.orbitals:
            if not u.requires_grad and (torch.linalg.matrix_rank(u) < u.shape[2]).any():
                raise InputError("A determinant's frozen orbitals are dependent, so it is zero.")
        blocks = tuple(u.requires_grad and u.numel() > 0 for u in psi.orbitals)
        return cls(((psi.coeffs != 0) & any(blocks)) | psi.coeffs.requires_grad, blocks)


@torch.no_grad()
def assign(psi: SlaterSum, coeffs: Tensor, dets: Blocks) -> None:
    """Make `psi` the sum of `coeffs` (N,) and `dets` (N, m, o), which lies within its freedom."""
    for u, new in zip(psi.orbitals, dets, strict=True):
        if u.requires_grad:
            u.copy_(new)
        else:
            coeffs = coeffs * torch.linalg.det(torch.linalg.pinv(u.to(new.dtype)) @ new)
    if psi.coeffs.requires_grad:
        psi.coeffs.copy_(coeffs)
    elif free := [u for u in psi.orbitals if u.requires_grad and u.numel()]:
        free[0][:, :, 0] *= torch.where(psi.coeffs == 0, 1, coeffs / psi.coeffs)[:, None]
