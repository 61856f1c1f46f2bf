"""A `SlaterSum` as a function of the electrons' positions."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from nosd_torch.ansatz.all_electrons import orbitals_with_core, require_unrestricted, with_core
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import InputError
from nosd_torch.kernels.amplitudes import determinant, log_sum
from nosd_torch.kernels.linalg import real_matmul
from nosd_torch.kernels.types import chunks
from nosd_torch.observables.evaluator import check_fit
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian, molecule_of
from nosd_torch.vmc.real_space.determinants import Determinants, Terms
from nosd_torch.vmc.real_space.gaussians import Gaussians
from nosd_torch.vmc.real_space.walkers import Factor, Walkers

_BYTES_PER_ENTRY = 128  # of a Slater matrix, with its inverse and the temporaries
_BYTES_PER_ORBITAL = 200  # for an atomic orbital at an electron, with its derivatives


class Derivatives(NamedTuple):
    """log psi (B,), its gradient (B, n, 3), and its Laplacian (B,) summed over the electrons."""

    log: Tensor
    gradient: Tensor
    laplacian: Tensor


def derivatives_of(wavefunction: nn.Module, batches: list[Tensor]) -> Derivatives:
    """The derivatives at several batches of positions (B, n, 3), joined together."""
    found = []
    for batch in batches:
        walkers = Walkers(wavefunction, batch)
        with walkers.fixed():
            log = walkers.log
            each = [walkers.slopes(electron) for electron in range(batch.shape[1])]
        gradient = torch.stack([x.gradient for x in each], dim=1).to(log.dtype)
        laplacian = torch.stack([x.laplacian for x in each], dim=1).to(log.dtype)
        found.append((log, gradient, laplacian.sum(1)))
    return Derivatives(*map(torch.cat, zip(*found, strict=True)))


class KeepsReal(nn.Module):
    """A module whose real tensors take only the precision from a cast to a complex dtype."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def cast(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            became_complex = moved.is_complex() and not tensor.is_complex()
            return moved.real.contiguous() if became_complex else moved

        super()._apply(cast, recurse)
        return self


class RealSpace(KeepsReal):
    """A sum of determinants as a function of the electrons' positions.

    The n electrons include those of a frozen core, but not those that an ECP replaces. All
    positions have the shape (batch, n, 3), in bohr, with the up electrons first.

    Args:
        psi: The sum. It is not copied, so its parameters are this module's. It may be projected on
            a total spin, but its determinants must not be generalised.
        ham: Its Hamiltonian, which must come from a molecule.

    Attributes:
        n_electrons: The numbers of up and down electrons.

    Examples:
        >>> model = nosd.vmc.RealSpace(psi, ham)
        >>> model.derivatives(torch.randn(5, 2, 3)).gradient.shape
        torch.Size([5, 2, 3])
    """

    basis: Tensor  # (AOs, core + m): the frozen orbitals, then the Hamiltonian's

    def __init__(self, psi: SlaterSum, ham: Hamiltonian) -> None:
        super().__init__()
        check_fit(psi, ham)
        require_unrestricted(psi, "A wavefunction in real space")
        molecule = molecule_of(ham, "A wavefunction in real space")
        self.psi = psi
        self.molecule = molecule
        self.n_core = molecule.core_coeff.shape[1]
        self.n_electrons = tuple(n + self.n_core for n in psi.n_electrons)
        self.gaussians = Gaussians(molecule.build())
        self.register_buffer("basis", orbitals_with_core(molecule))
        self.to(psi.coeffs.device)

    def terms(self) -> Terms:
        """The weights of all symmetry images, and their orbitals over the atomic orbitals.

        The complex conjugate images are left out, because taking the real part of the sum has the
        same effect.
        """
        projector = self.psi.projector
        weights = projector.linear.image_coeffs(self.psi.coeffs)
        images = with_core(projector.linear.images(tuple(self.psi.orbitals)), self.n_core)
        if projector.rotates_spin:  # the core's down columns pass the active up ones
            images = images[0].chunk(2, dim=1)
            weights = weights * (-1) ** (self.n_core * self.psi.n_electrons[0])
        blocks = (u.permute(1, 2, 0) for u in images)
        orbitals = tuple(
            real_matmul(self.basis, u.flatten(1)).unflatten(1, u.shape[1:]) for u in blocks
        )
        return Terms(
            weights, orbitals, self.n_electrons, projector.rotates_spin, projector.conjugate
        )

    def walker_bytes(self, max_dets: int | None = None) -> int:
        """Estimate the bytes that a fresh evaluation takes for one configuration.

        With `max_dets`, they are those of the sum cut down to so many written-out determinants.
        """
        projector = self.psi.projector
        counts = self.n_electrons
        unrestricted = sum(n * n for n in counts)
        entries = sum(counts) ** 2 if projector.rotates_spin else unrestricted
        slater_entries = self.psi.n_dets * projector.linear.n_images * entries
        if max_dets is not None:
            slater_entries = min(slater_entries, max_dets * unrestricted)
        orbital_values = sum(counts) * len(self.basis)
        return _BYTES_PER_ENTRY * slater_entries + _BYTES_PER_ORBITAL * orbital_values

    def _checked(self, positions: Tensor) -> Tensor:
        if positions.shape[1:] != (sum(self.n_electrons), 3):
            raise InputError(
                f"Positions must have shape (batch, {sum(self.n_electrons)}, 3), not "
                f"{tuple(positions.shape)}."
            )
        return positions.to(self.basis)

    def batches(self, positions: Tensor) -> list[Tensor]:
        """The positions with the module's dtype and device, cut to fit the working memory."""
        positions = self._checked(positions)
        slices = chunks(len(positions), self.walker_bytes(), positions.device)
        return [positions[x] for x in slices] or [positions]

    def forward(self, positions: Tensor) -> Tensor:
        """The complex log psi (batch,), differentiable in the positions and the parameters."""
        terms = self.terms()
        results = []
        for batch in self.batches(positions):
            scales, matrices = terms.matrices(self.gaussians(batch))
            total = terms.total(reduce(torch.mul, map(determinant, matrices)) @ terms.weights)
            total = total.to(terms.weights.dtype)
            results.append(log_sum(total[:, None], scales.log().sum(1, keepdim=True)))
        return torch.cat(results)

    def factors(self, positions: Tensor) -> list[Factor]:
        """For `Walkers`: one object that follows the determinants as the electrons move."""
        return [Determinants(self.terms(), self.gaussians, self._checked(positions))]

    def derivatives(self, positions: Tensor) -> Derivatives:
        """The logarithm of the wavefunction with its analytic derivatives by the positions.

        Returns:
            A named tuple of `log` (batch,), its `gradient` (batch, n, 3), and its `laplacian`
            (batch,), which is summed over the electrons.
        """
        return derivatives_of(self, self.batches(positions))


def real_space_in(wavefunction: nn.Module) -> RealSpace | None:
    """The `RealSpace` that a module is or holds, if any."""
    return next((x for x in wavefunction.modules() if isinstance(x, RealSpace)), None)
