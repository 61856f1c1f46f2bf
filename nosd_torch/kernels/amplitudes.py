"""Determinants on configurations, with derivatives that survive a vanishing determinant."""

from typing import Any

import torch
from torch import Tensor

from nosd_torch.kernels.linalg import adjugate


class _Determinant(torch.autograd.Function):
    """det, whose gradient is the adjugate. torch's own is zero at a singular matrix."""

    generate_vmap_rule = True

    @staticmethod
    def forward(matrices: Tensor) -> Tensor:
        determinant: Tensor = torch.linalg.det(matrices)
        return determinant

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.save_for_forward(inputs[0])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return grad[..., None, None] * adjugate(ctx.saved_tensors[0]).mH

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor) -> Tensor:
        return (adjugate(ctx.saved_tensors[0]).mT * tangent).sum((-1, -2))


def determinant(matrices: Tensor) -> Tensor:
    """Batched determinants, differentiable everywhere, also under `torch.func`."""
    if matrices.shape[-1] == 0:
        return matrices.new_ones(matrices.shape[:-2])
    result: Tensor = _Determinant.apply(matrices)
    return result


def log_sum(terms: Tensor, log_scales: Tensor) -> Tensor:
    """log sum_k terms[..., k] exp(log_scales[..., k]). An exact zero gives -inf and no gradient."""
    top = log_scales.amax(-1, keepdim=True)
    total = (terms * (log_scales - top).exp()).sum(-1)
    zero = total.abs() < torch.finfo(total.dtype).tiny
    return torch.where(zero, -torch.inf, torch.where(zero, 1, total).log() + top[..., 0])


def scaled(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Normalise the columns of matrices (..., m, o).

    Returns them with the logarithm (...) of the product of the columns' former lengths.
    """
    lengths = torch.linalg.vector_norm(matrices.detach(), dim=-2, keepdim=True)
    lengths = torch.where(lengths > 0, lengths, 1)
    return matrices / lengths, lengths.log().sum((-1, -2))


def occupied_orbitals(occupations: Tensor, count: int) -> Tensor:
    """The first `count` occupied orbitals (..., count) of strings (..., m), in rising order."""
    return torch.argsort(occupations == 0, dim=-1, stable=True)[..., :count]
