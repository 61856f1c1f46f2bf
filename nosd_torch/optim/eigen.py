"""The lowest root of H v = e S v, where S may be singular."""

from collections.abc import Callable

import torch
from torch import Tensor

RIDGE = 1e-10
"""The solvers minimise (v+ H v + RIDGE v+ v) / v+ S v. That rules out the null space of S, and
vectors whose energy would be lost in the cancellation of their determinants."""

_DENSE_SIZE = 160  # problems up to this size are diagonalised
_DEPENDENT = 1e-11  # eigenvalues of S below this share of the largest are dropped
_WINDOW = 3  # the number of Davidson iterations over which progress is judged
_ENOUGH = 1e-2  # the iteration ends when those add less than this share of the whole gain
_NEGLIGIBLE_GAIN = 1e-13  # hartree
_NOISE_LENGTH = 50  # in machine epsilons; a shorter new direction is rounding noise
_SHIFT_MARGINS = (0.05, 1.0, 20.0, 400.0, 1e4)  # hartree below the start's energy, tried in order
_ITERATIONS_WITH_FACTOR = 30
_ITERATIONS_WITH_BLOCKS = 80


def all_roots(hamiltonian: Tensor, overlap: Tensor) -> tuple[Tensor, Tensor]:
    """All eigenvalues (k,) and eigenvectors (n, k) of H v = e S v, for matrices (n, n).

    Canonical orthogonalisation drops linearly dependent directions, so k may be less than n.
    """
    double = torch.promote_types(overlap.dtype, torch.float64)
    hamiltonian, overlap = hamiltonian.to(double), overlap.to(double)
    weights, vectors = torch.linalg.eigh(overlap)
    kept = weights > _DEPENDENT * weights[-1]
    basis = vectors[:, kept] / weights[kept].sqrt()
    ridge = torch.diag(RIDGE / weights[kept])
    values, vectors = torch.linalg.eigh(basis.mH @ hamiltonian @ basis + ridge)
    return values, basis @ vectors


def _davidson(
    matrices: Tensor, start: Tensor, precondition: Callable[[Tensor], Tensor], limit: int
) -> Tensor:
    """Davidson's iteration for the lowest root of `matrices` (2, n, n), from `start` (n,).

    The subspace always holds the start, so the Rayleigh quotient cannot rise.
    """
    space = start.new_zeros(limit + 1, len(start))
    products = start.new_zeros(2, limit + 1, len(start))
    vector, best = start, start
    history: list[float] = []
    for size in range(1, limit + 2):
        for _ in range(2):
            vector = vector - (space[: size - 1].conj() @ vector) @ space[: size - 1]
        length = torch.linalg.vector_norm(vector)
        if not length > _NOISE_LENGTH * torch.finfo(length.dtype).eps:
            break
        space[size - 1] = vector / length
        products[:, size - 1] = (matrices.flatten(0, 1) @ space[size - 1]).view(2, -1)
        values, vectors = all_roots(*(space[:size].conj() @ products[:, :size].mT))
        vectors = vectors.to(space.dtype)
        best = vectors[:, 0] @ space[:size]
        h_best, s_best = vectors[:, 0] @ products[:, :size]
        history.append(float(values[0]))
        if size > _WINDOW + 1:
            recent_gain = history[-1 - _WINDOW] - history[-1]
            if recent_gain < _ENOUGH * (history[0] - history[-1]) + _NEGLIGIBLE_GAIN:
                break
        vector = precondition(h_best + RIDGE * best - values[0] * s_best)
    return best


def _shift_invert(matrices: Tensor, value: float) -> Callable[[Tensor], Tensor] | None:
    """A preconditioner that solves with H - s S, for `matrices` (2, n, n) and s below `value`.

    The Cholesky factorisation fails unless s lies below the lowest root, so s is lowered until it
    succeeds. The result is None if it never does.
    """
    # Column-major, which LAPACK factors in place: no fourth matrix exists at any time.
    factor = torch.empty_like(matrices[0]).mT
    info = torch.zeros((), dtype=torch.int32, device=factor.device)
    for margin in _SHIFT_MARGINS:
        torch.add(matrices[0], matrices[1], alpha=margin - value, out=factor.mT)
        factor.diagonal().add_(100 * RIDGE)
        torch.linalg.cholesky_ex(factor, out=(factor, info))
        if not info:
            break
    else:
        return None

    def solve(residual: Tensor) -> Tensor:  # the factor is that of the conjugate matrix
        half = torch.linalg.solve_triangular(factor, residual.conj()[:, None], upper=False)
        result: Tensor = torch.linalg.solve_triangular(factor.mT, half.conj(), upper=True)
        return result[:, 0]

    return solve


def _block_jacobi(matrices: Tensor, value: float, block: int) -> Callable[[Tensor], Tensor]:
    """A preconditioner from the diagonal blocks of H - value S, for `matrices` (2, n, n)."""
    count = matrices.shape[1] // block
    square = matrices[:, : count * block, : count * block].view(2, count, block, count, block)
    h, s = square.diagonal(dim1=1, dim2=3).movedim(-1, 1)
    levels, vectors = torch.linalg.eigh(h - value * s)
    inverse = vectors / (levels.abs() + 0.05 * s.abs().max())[:, None, :] @ vectors.mH

    def solve(residual: Tensor) -> Tensor:
        inner = inverse @ residual[: count * block].view(count, block, 1)
        return torch.cat([inner.flatten(), residual[count * block :]])

    return solve


def lowest_root(matrices: Tensor, start: Tensor, *, block: int, factorise: bool) -> Tensor:
    """The lowest eigenvector for matrices (2, n, n), or one well on the way to it from `start`.

    Small problems are diagonalised. Large ones are iterated, with a Cholesky factor if there is
    memory for a third matrix, and otherwise with the diagonal blocks of side `block`.
    """
    if len(start) <= _DENSE_SIZE:
        return all_roots(*matrices)[1][:, 0].to(start.dtype)
    numerator, norm = ((matrices @ start) @ start.conj()).real
    value = float(numerator / norm)
    solve = _shift_invert(matrices, value) if factorise else None
    if solve:
        return _davidson(matrices, start, solve, _ITERATIONS_WITH_FACTOR)
    solve = _block_jacobi(matrices, value, block)
    return _davidson(matrices, start, solve, _ITERATIONS_WITH_BLOCKS)
