"""Small pieces of linear algebra on determinants."""

import torch
from torch import Tensor

from nosd_torch.kernels.types import Blocks, compiles

_WELL_CONDITIONED = 1e-3
"""The Cholesky QR is used if its first pass leaves the columns this close to orthonormal."""


def eye(size: int, like: Tensor) -> Tensor:
    """The identity with the dtype and device of `like`."""
    return torch.eye(size, dtype=like.dtype, device=like.device)


def trace(matrices: Tensor) -> Tensor:
    """Trace over the last two axes."""
    return matrices.diagonal(dim1=-2, dim2=-1).sum(-1)


def real_matmul(real: Tensor, values: Tensor) -> Tensor:
    """`real @ values` for a real matrix and complex values, at half the flops of a complex one."""
    parts = torch.view_as_real(values.resolve_conj()).flatten(-2)
    return torch.view_as_complex((real @ parts).unflatten(-1, (values.shape[-1], 2)))


def rotate_orbitals(matrix: Tensor, dets: Blocks) -> Blocks:
    """Apply a real matrix (m', m) to the spatial index of blocks with m or 2m rows."""
    return tuple(
        real_matmul(matrix, u.unflatten(-2, (-1, matrix.shape[1]))).flatten(-3, -2) for u in dets
    )


def _cholesky_pass(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Q and R from the Gram matrix. Dependent columns give useless numbers, and no error."""
    r = torch.linalg.cholesky_ex(matrices.mH @ matrices, upper=True)[0]
    return torch.linalg.solve_triangular(r, matrices, upper=True, left=False), r


def _batched_qr(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The QR decomposition of (N, m, o). On CUDA, torch's own takes one matrix at a time.

    A pass of the Cholesky QR squares the condition number, and a second pass restores the digits.
    """
    if matrices.numel() and not compiles(matrices.device):
        q, first = _cholesky_pass(matrices)
        q, second = _cholesky_pass(q)
        if (second - eye(second.shape[-1], second)).abs().max() < _WELL_CONDITIONED:
            return q, second @ first
    return householder_qr(matrices)


def orthonormalise(dets: Blocks) -> tuple[Blocks, Blocks, Tensor]:
    """Return Q, R and a factor such that U = Q R and |U> = factor |Q>, for blocks (N, m, o)."""
    qs, rs = zip(*(_batched_qr(u) for u in dets), strict=True)
    factor = torch.cat([r.diagonal(dim1=-2, dim2=-1) for r in rs], dim=-1).prod(-1)
    return qs, rs, factor


def orthonormal_columns(dets: Blocks) -> Blocks:
    """Q alone, for blocks (N, m, o). The CPU finds it, so that its signs agree on all devices."""
    return tuple(torch.linalg.qr(u.cpu())[0].to(u.device) for u in dets)


def householder_qr(matrices: Tensor, *, complete: bool = False) -> tuple[Tensor, Tensor]:
    """Q (N, m, o) and R of matrices (N, m, o). With `complete`, Q is square.

    It is accurate however the rows are graded, if they fall, which the Cholesky QR is not. CUDA
    finds the reflections Y of a whole batch at once, but multiplies them out one matrix at a time.
    So devices take Q = 1 - Y T Y+ (Schreiber and Van Loan, SIAM J. Sci. Stat. Comput. 10, 53).
    """
    size, count = matrices.shape[-2:]
    if compiles(matrices.device):
        q, r = torch.linalg.qr(matrices, mode="complete" if complete else "reduced")
        return q, r[..., :count, :]
    packed, scales = torch.geqrf(matrices)
    unit = eye(size, matrices)[:, : size if complete else count]
    mirrors = packed.tril(-1) + unit[:, :count]
    scaled = scales[..., None] * mirrors.mH
    mixed = torch.linalg.solve_triangular(
        scaled @ mirrors, scaled[..., : unit.shape[1]], upper=True, unitriangular=True
    )
    return unit - mirrors @ mixed, packed[..., :count, :].triu()


def complement(orbitals: Tensor) -> Tensor:
    """Orthonormal columns (..., m, m - o) orthogonal to `orbitals` (..., m, o)."""
    return householder_qr(orbitals, complete=True)[0][..., orbitals.shape[-1] :]


def pivoted_complement(orbitals: Tensor) -> tuple[Tensor, Tensor]:
    """Columns (N, m, v) orthogonal to `orbitals` (N, m, o), and an order (N, m) of their rows.

    The first v rows form a unit matrix. Pivoting chooses them so that the other o rows stay small.
    """
    count, size, filled = orbitals.shape
    order = torch.arange(size, device=orbitals.device).repeat(count, 1)
    columns = eye(size, orbitals)[:, filled:].repeat(count, 1, 1)
    if filled:
        permutation, lower, _ = torch.linalg.lu(orbitals)
        head, tail = lower[:, :filled].mH, lower[:, filled:].mH
        columns[:, :filled] = -torch.linalg.solve_triangular(head, tail, upper=True)
        order, columns = permutation.real.argmax(1), permutation @ columns
    return columns, order.roll(-filled, 1)


def add_rows(total: Tensor, index: Tensor, rows: Tensor, dim: int = 0) -> Tensor:
    """`index_add_` in the way that gives the same sums every time on this device."""
    if total.device.type == "cpu":
        return total.index_add_(dim, index, rows)
    total.movedim(dim, 0).index_put_((index,), rows.movedim(dim, 0), accumulate=True)
    return total


def adjugate(matrices: Tensor) -> Tensor:
    """det(A) inv(A), also for singular A."""
    return adjugate_and_determinant(matrices)[0]


def adjugate_and_determinant(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Both from one factorisation, also for singular matrices.

    A shift of the size of the rounding errors keeps the pivots from being exactly zero. The huge
    inverse and the tiny determinant then come from one factorisation, and their errors cancel.
    """
    size = matrices.shape[-1]
    if size == 0:
        return matrices, matrices.new_ones(matrices.shape[:-2])
    scale = matrices.detach().abs().amax((-1, -2), keepdim=True)
    steps = torch.arange(1, size + 1, dtype=scale.dtype, device=scale.device)
    shift = (
        torch.finfo(scale.dtype).eps
        * torch.where(scale > 0, scale, 1)
        * torch.diag((1j * steps).exp())
    )
    determinant, inverse = invert(matrices + 4 * shift)
    return determinant[..., None, None] * inverse, determinant


def invert(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Determinants and inverses from one factorisation. Singular matrices raise no error."""
    size = matrices.shape[-1]
    factors, pivots, _ = torch.linalg.lu_factor_ex(matrices)
    swaps = (pivots != torch.arange(1, size + 1, device=pivots.device)).sum(-1)
    determinant = factors.diagonal(dim1=-2, dim2=-1).prod(-1) * (1 - 2 * (swaps % 2))
    return determinant, torch.linalg.lu_solve(
        factors, pivots, eye(size, factors).expand_as(factors)
    )


def generalise(dets: Blocks) -> Blocks:
    """Write unrestricted determinants as one block (..., 2m, n): up rows and columns first."""
    if len(dets) == 1:
        return dets
    up, down = dets
    pad = torch.nn.functional.pad
    return (torch.cat([pad(up, (0, down.shape[-1])), pad(down, (up.shape[-1], 0))], dim=-2),)


def random_normal(shape: tuple[int, ...], like: Tensor, rng: torch.Generator, real: bool) -> Tensor:
    """Standard normal numbers, drawn on the CPU so that a seed means the same on every device."""
    dtype = torch.float64 if real else torch.complex128
    return torch.randn(shape, dtype=dtype, device="cpu", generator=rng).to(like)


def seeded(seed: int) -> torch.Generator:
    """A private random stream, which leaves torch's global one alone."""
    return torch.Generator(device="cpu").manual_seed(seed)
