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
from nosd_torch.kernels.linalg import orthonormalise
from nosd_torch.kernels.types import Blocks


def _is_dependent(orbitals: Tensor) -> bool:
    """Whether any determinant's orbitals (N, m, o) are linearly dependent, within rounding."""
    heights = orthonormalise((orbitals,))[1][0].diagonal(dim1=1, dim2=2).abs()
    rounding = orbitals.shape[1] * torch.finfo(heights.dtype).eps
    return bool((heights <= rounding * torch.linalg.matrix_norm(orbitals)[:, None]).any())


class Freedom(NamedTuple):
    """What a step may change."""

    weights: Tensor  # (N,), bool: the determinants whose weight in the sum can change
    blocks: tuple[bool, ...]  # the blocks whose orbitals can change

    @classmethod
    def of(cls, psi: SlaterSum) -> "Freedom":
        """The freedom that a state's parameters have now."""
        for u in psi.orbitals:
            if not u.requires_grad and _is_dependent(u):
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
            (own,), _, factor = orthonormalise((u.to(new.dtype),))
            coeffs = coeffs * torch.linalg.det(own.mH @ new) / factor
    if psi.coeffs.requires_grad:
        psi.coeffs.copy_(coeffs)
    elif free := [u for u in psi.orbitals if u.requires_grad and u.numel()]:
        free[0][:, :, 0] *= torch.where(psi.coeffs == 0, 1, coeffs / psi.coeffs)[:, None]
