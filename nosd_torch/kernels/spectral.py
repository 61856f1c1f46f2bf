"""Eigenvalues and singular values of many small matrices (N, n, n) at once, on any device.

Above a side of 32, CUDA takes one matrix at a time: always for the SVD, and for `eigh` before torch
2.12. Such matrices are diagonalised here by block Jacobi rotations, each of which has at most that
side.
"""

import math

import torch
from torch import Tensor

from nosd_torch.kernels.linalg import eye, householder_qr
from nosd_torch.kernels.types import compiles

BATCHED_SIDE = 32
_MOST_SWEEPS = 60  # seven are usual, and twenty where many eigenvalues are equal


def _suits_torch(matrices: Tensor) -> bool:
    return compiles(matrices.device) or matrices.shape[-1] <= BATCHED_SIDE or len(matrices) < 2


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The rising eigenvalues (N, n) and the eigenvectors (N, n, n) of Hermitian matrices."""
    if _suits_torch(matrices) or (matrices.is_cuda and torch.__version__ >= "2.12"):
        values, vectors = torch.linalg.eigh(matrices)
        return values, vectors
    size = matrices.shape[-1]
    couples = math.ceil(size / BATCHED_SIDE)
    padding = -size % (2 * couples)
    norms = torch.linalg.matrix_norm(matrices)
    work = torch.nn.functional.pad(matrices, (0, padding, 0, padding))
    work.diagonal(dim1=1, dim2=2)[:, size:] = torch.where(norms > 0, 2 * norms, 1)[:, None]
    vectors = eye(size + padding, work).expand_as(work)
    blocks = torch.arange(size + padding, device=work.device).view(2 * couples, -1)
    for _ in range(_MOST_SWEEPS):
        for turn in range(2 * couples - 1):  # a round robin, in which every two blocks meet once
            ring = torch.cat([blocks[:1], blocks[1:].roll(turn, 0)])
            own = torch.cat([ring[:couples], ring[couples:].flip(0)], dim=1).sort()[0]
            rotation, places = torch.zeros_like(work), (..., own[:, :, None], own[:, None])
            rotation[places] = torch.linalg.eigh(work[places])[1]
            work, vectors = rotation.mH @ work @ rotation, vectors @ rotation
        left = torch.linalg.matrix_norm(work.tril(-1))
        if (left <= size * torch.finfo(norms.dtype).eps * norms).all():
            break
    values, order = work.diagonal(dim1=1, dim2=2).real.sort()
    return values[:, :size], vectors[:, :size].take_along_dim(order[:, None, :size], dim=2)


def svd(matrices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """U, the falling singular values and V+, as from `torch.linalg.svd`.

    Singular values below 1e-8 of the largest may be mixed with each other. U and V stay unitary.
    """
    if _suits_torch(matrices):
        left, values, right = torch.linalg.svd(matrices)
        return left, values, right
    right = eigh(matrices.mH @ matrices)[1].flip(2)
    left, triangle = householder_qr(matrices @ right)
    values = triangle.diagonal(dim1=1, dim2=2)
    return left * torch.where(values == 0, 1, values.sgn())[:, None], values.abs(), right.mH


def svdvals(matrices: Tensor) -> Tensor:
    """The singular values of `svd` alone."""
    return torch.linalg.svdvals(matrices) if _suits_torch(matrices) else svd(matrices)[1]
