"""A `SlaterSum` as a function of the electrons' positions."""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from nosd_torch.ansatz.all_electrons import orbitals_with_core, require_unrestricted, with_core
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import InputError
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian, molecule_of
from nosd_torch.kernels.amplitudes import determinant, log_sum
from nosd_torch.kernels.linalg import adjugate_and_determinant, real_matmul
from nosd_torch.kernels.types import Blocks, chunks
from nosd_torch.observables.evaluator import check_fit
from nosd_torch.vmc.gaussians import Gaussians


class Derivatives(NamedTuple):
    """log psi (B,), its gradient (B, n, 3), and its Laplacian (B,) summed over the electrons."""

    log: Tensor
    gradient: Tensor
    laplacian: Tensor


def keeping_real(cast: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """A module's cast that, given a complex dtype, only sets the precision of real tensors."""

    def apply(tensor: Tensor) -> Tensor:
        moved = cast(tensor)
        return moved.real.contiguous() if moved.is_complex() and not tensor.is_complex() else moved

    return apply


class RealSpace(nn.Module):
    """Maps positions (batch, n, 3) in bohr, up electrons first, to complex log psi (batch,).

    Frozen-core electrons are among the n. The parameters are those of `psi`, which is shared.
    """

    basis: Tensor

    def __init__(self, psi: SlaterSum, ham: Hamiltonian) -> None:
        super().__init__()
        check_fit(psi, ham)
        require_unrestricted(psi, "A wavefunction in real space")
        molecule = molecule_of(ham, "A wavefunction in real space")
        self.psi, self.n_core = psi, molecule.core_coeff.shape[1]
        self.n_electrons = tuple(n + self.n_core for n in psi.n_electrons)
        self.gaussians = Gaussians(molecule.build())
        self.register_buffer("basis", orbitals_with_core(molecule))
        self.to(psi.coeffs.device)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(keeping_real(fn), recurse)
        return self

    def _terms(self, positions: Tensor) -> tuple[Tensor, Blocks, list[Tensor]]:
        """Weights (K,), orbitals (AOs, o, K) for each spin, and the positions in batches."""
        if positions.shape[1:] != (sum(self.n_electrons), 3):
            raise InputError(
                f"Positions must have shape (batch, {sum(self.n_electrons)}, 3), not "
                f"{tuple(positions.shape)}."
            )
        projector, dets = self.psi.projector, tuple(self.psi.orbitals)
        weights = projector.image_coeffs(self.psi.coeffs)
        if projector.conjugate:  # the conjugate images only take the real part
            weights, projector = (
                2 * weights.unflatten(0, (self.psi.n_dets, 2, -1))[:, 0].flatten(),
                projector.linear,
            )
        images = with_core(projector.images(dets), self.n_core)
        orbitals = tuple(
            real_matmul(self.basis, u.permute(1, 2, 0).flatten(1)).unflatten(
                1, (u.shape[2], len(u))
            )
            for u in images
        )
        per_walker = 128 * len(weights) * sum(
            n * n for n in self.n_electrons
        ) + 200 * positions.shape[1] * len(self.basis)
        positions = positions.to(self.basis)
        return (
            weights,
            orbitals,
            [positions[part] for part in chunks(len(positions), per_walker, positions.device)]
            or [positions],
        )

    def _total(self, values: Tensor) -> Tensor:
        return values.real.to(values.dtype) if self.psi.projector.conjugate else values

    def _matrices(self, values: Tensor, orbitals: Blocks) -> tuple[Tensor, list[Tensor]]:
        """Scale each electron's row.

        Returns the scales (B, n) and the Slater matrices (B, K, o, o).
        """
        scales = torch.linalg.vector_norm(values.detach(), dim=2).clamp(
            min=torch.finfo(values.dtype).tiny
        )
        rows = (values / scales[:, :, None]).split(self.n_electrons, dim=1)
        return scales, [
            real_matmul(x, u.flatten(1)).unflatten(2, u.shape[1:]).movedim(3, 1)
            for x, u in zip(rows, orbitals, strict=True)
        ]

    def forward(self, positions: Tensor) -> Tensor:
        """log psi, differentiable in the positions and in the parameters."""
        weights, orbitals, batches = self._terms(positions)
        results = []
        for batch in batches:
            scales, (up, down) = self._matrices(self.gaussians(batch), orbitals)
            total = self._total((determinant(up) * determinant(down)) @ weights)
            results.append(log_sum(total[:, None], scales.log().sum(1, keepdim=True)))
        return torch.cat(results)

    @torch.no_grad()
    def derivatives(self, positions: Tensor) -> Derivatives:
        """log psi with its gradient and Laplacian, analytically."""
        weights, orbitals, batches = self._terms(positions)
        results = []
        for batch in batches:
            values = self.gaussians.derivatives(batch)
            scales, matrices = self._matrices(values[:, :, 0], orbitals)
            adjugates, dets = zip(*map(adjugate_and_determinant, matrices), strict=True)
            total = self._total((dets[0] * dets[1]) @ weights)
            # psi is linear in each electron's row, so the whole sum folds into one orbital.
            cofactors = [
                (a * (weights * d)[:, :, None, None]).permute(0, 3, 2, 1).flatten(2)
                for a, d in zip(adjugates, dets[::-1], strict=True)
            ]
            folded = self._total(
                torch.cat(
                    [c @ u.flatten(1).T for c, u in zip(cofactors, orbitals, strict=True)], dim=1
                )
            )
            ratios = (
                real_matmul(values[:, :, 1:], folded[..., None])[..., 0]
                / (total[:, None] * scales)[:, :, None]
            )
            gradient = ratios[:, :, :3]
            results.append(
                (
                    total.log() + scales.log().sum(1),
                    gradient,
                    ratios[:, :, 3].sum(1) - gradient.square().sum((1, 2)),
                )
            )
        return Derivatives(*map(torch.cat, zip(*results, strict=True)))
