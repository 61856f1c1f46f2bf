"""AFQMC's estimates for a trial of an active space, embedded in a larger basis.

The basis has c core orbitals, then m active ones, then external ones. Every determinant of the
trial fills the core and leaves the external orbitals empty. So the core is eliminated once from
each walker: its columns are mixed until the first c are the unit matrix on the core, and the other
o vanish there. The overlap with a determinant D is then det(D+ A), where A holds the active rows of
those o columns, and its Green's function is a fixed part plus one that is linear in

    g = inv(D+ A) D+.

What a determinant costs therefore does not depend on the size of the basis.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from nosd_torch.kernels.linalg import eye, householder_qr, invert
from nosd_torch.kernels.types import Blocks

_SHORTEST_COLUMN = 1e-8  # a column with no active part is not scaled up without bound


class Reduced(NamedTuple):
    """One spin of W walkers, with the core eliminated."""

    factor: Tensor  # (W,): what each overlap has beside det(D+ A)
    columns: Tensor  # (W, M, c + o)
    n_core: int
    n_active: int

    @property
    def active(self) -> Tensor:
        """A, shape (W, m, o)."""
        return self.columns[:, self.n_core : self.n_core + self.n_active, self.n_core :]

    @property
    def core_tails(self) -> Tensor:
        """The active rows of the first c columns, (W, m, c)."""
        return self.columns[:, self.n_core : self.n_core + self.n_active, : self.n_core]

    def greens(self, half: Tensor) -> Tensor:
        """<p+ q> (W, c + m, M) from the mean of g^T, (W, m, o). For external p it is zero."""
        of_active = half @ self.columns[:, :, self.n_core :].mT
        of_core = self.columns[:, :, : self.n_core].mT - self.core_tails.mT @ of_active
        return torch.cat([of_core, of_active], dim=1)

    def select(self, walkers: slice) -> "Reduced":
        """Some of the walkers."""
        return self._replace(factor=self.factor[walkers], columns=self.columns[walkers])


def _without_core(walkers: Tensor, n_core: int) -> tuple[Tensor, Tensor]:
    mixing, triangle = householder_qr(walkers[:, :n_core].mH, complete=True)
    on_core = triangle.mH
    factor = on_core.diagonal(dim1=1, dim2=2).prod(1) / torch.linalg.det(mixing)
    mixing[:, :, :n_core] = torch.linalg.solve_triangular(
        on_core, mixing[:, :, :n_core], upper=False, left=False
    )
    return factor, walkers @ mixing


def reduced(walkers: Tensor, n_core: int, n_active: int, dtype: torch.dtype) -> Reduced:
    """Eliminate the core from one spin of the walkers, (W, M, c + o).

    The columns get the precision `dtype`. The factor keeps the walkers' own, and takes the length
    of the columns of A, so that no overlap leaves the range of single precision.
    """
    factor, columns = _without_core(walkers, n_core) if n_core else (1, walkers)
    active = torch.view_as_real(columns[:, n_core : n_core + n_active, n_core:])
    lengths = active.square().sum(1).sum(2).sqrt().clamp(min=_SHORTEST_COLUMN)
    scales = torch.nn.functional.pad(1 / lengths, (n_core, 0), value=1.0)
    scaled = torch.view_as_complex(torch.view_as_real(columns) * scales[:, None, :, None])
    return Reduced(factor * lengths.prod(1), scaled.to(dtype), n_core, n_active)


class _Interaction(NamedTuple):
    """One spin's Cholesky vectors between the trial's orbitals and the walkers' columns.

    With them, the exchange energy is -(constant + 2 g . linear + g . (active, active) . g) / 2.
    """

    core_trace: Tensor  # (W, X)
    active: Tensor  # (W, X, m, o)
    constant: Tensor  # (W,)
    linear: Tensor  # (W, m, o)


def _interaction(walkers: Reduced, vectors: Tensor) -> _Interaction:
    n_core = walkers.n_core
    count, size, width = walkers.columns.shape
    # einsum("xpq,wqj->wxpj", vectors, columns), as one real GEMM
    parts = torch.view_as_real(walkers.columns.transpose(0, 1).contiguous()).view(size, -1)
    both = (vectors.flatten(0, 1) @ parts).view(*vectors.shape[:2], count, width, 2)
    rotated = torch.view_as_complex(both).permute(2, 0, 1, 3)
    core = rotated[:, :, :n_core]
    rest = rotated[:, :, n_core:] - torch.einsum("wui,wxij->wxuj", walkers.core_tails, core)
    within = core[..., :n_core]
    return _Interaction(
        core_trace=within.diagonal(dim1=2, dim2=3).sum(2),
        active=rest[..., n_core:].contiguous(),
        constant=(within * within.mT).sum((1, 2, 3)),
        linear=torch.einsum("wxui,wxij->wuj", rest[..., :n_core], core[..., n_core:]),
    )


def _regular_inverses(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Determinants and inverses, after a slight shift of any matrix that is nearly singular.

    A determinant without overlap can be a double excitation of the walker, and so add to its
    energy. The shift is as large as the rounding errors that it leaves in that term.
    """
    determinants, inverses = invert(matrices)
    small = torch.finfo(matrices.real.dtype).eps ** 0.5
    singular = ~(torch.view_as_real(inverses).square().sum((-3, -2, -1)) < small**-2)
    if singular.any():
        shifted = matrices[singular] + small * eye(matrices.shape[-1], matrices)
        determinants[singular], inverses[singular] = invert(shifted)
    return determinants, inverses


def two_body_energies(
    coeffs: Tensor, dets: Blocks, walkers: tuple[Reduced, Reduced], vectors: Tensor
) -> Tensor:
    """The two-body part of each walker's local energy, (W,).

    Args:
        coeffs: The trial's coefficients, (K,).
        dets: Its determinants over the active orbitals, (K, m, o) for each spin.
        walkers: The two spins. For restricted walkers, pass one object twice, which saves work.
        vectors: The real Cholesky vectors L[x, p, q], with p in the core and the active space.
    """
    is_restricted = walkers[0] is walkers[1]
    weights = coeffs.conj()
    halves = []  # g^T, (W, K, m, o)
    for spin, bras in zip(walkers, dets, strict=True):
        overlap, inverse = _regular_inverses(
            torch.einsum("kui,wuj->wkij", bras.conj(), spin.active)
        )
        weights = weights * overlap
        halves.append(bras.conj() @ inverse.mT)
    weights = weights / weights.sum(1, keepdim=True)
    means = [torch.einsum("wk,wkuj->wuj", weights, x) for x in halves]

    up = _interaction(walkers[0], vectors)
    fields = up, up if is_restricted else _interaction(walkers[1], vectors)
    of_core = fields[0].core_trace + fields[1].core_trace
    energy = of_core.to(torch.complex128).square().sum(1) / 2  # by far the largest term
    for field, mean in zip(fields, means, strict=True):
        linear = torch.einsum("wx,wxuj->wuj", of_core, field.active) - field.linear
        energy += (linear * mean).sum((1, 2)) - field.constant / 2

    integrals = None
    for s, t in ((0, 0), (1, 1), (0, 1)):
        if integrals is None or not is_restricted:
            integrals = fields[s].active.flatten(2).mT @ fields[t].active.flatten(2)
        kernel = integrals
        if s == t:
            exchange = integrals.view(len(integrals), *means[s].shape[1:] * 2).transpose(2, 4)
            kernel = (integrals - exchange.reshape(integrals.shape)) / 2
        by_determinant = (halves[s].flatten(2) @ kernel * halves[t].flatten(2)).sum(2)
        energy += (weights * by_determinant).sum(1)
    return energy
