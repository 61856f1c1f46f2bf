"""Factors that multiply a `SlaterSum`. They start at or near one, and are trained by VMC."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

from nosd_torch.ansatz.edit import copied
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian, molecule_of
from nosd_torch.kernels.linalg import add_rows, random_normal, seeded
from nosd_torch.vmc.nuclear_cusp import NuclearCusp
from nosd_torch.vmc.real_space import Derivatives, RealSpace, keeping_real

_DECAY = 1.5  # per bohr, of the electron-electron cusp term


class NeuralFactor(nn.Module):
    """log Psi(x) = log psi(x) + factor(x) in occupation space.

    Args:
        psi: the sum. It is copied and its parameters are frozen; `requires_grad_()` frees them.
        hidden: the width of the default network, one tanh layer whose output starts at zero.
        factor: a module of your own, from float64 strings (batch, 2m) to (batch,).
        seed: for the first layer.
    """

    def __init__(
        self, psi: SlaterSum, hidden: int = 16, *, factor: nn.Module | None = None, seed: int = 0
    ) -> None:
        super().__init__()
        self.psi = _frozen_copy(psi)
        self.factor = (
            _Network(2 * psi.n_orbitals, hidden, psi.coeffs.detach().real, seed)
            if factor is None
            else factor
        )

    def log_factor(self, occupations: Tensor) -> Tensor:
        """The factor's part of the log-amplitude."""
        result: Tensor = self.factor(occupations.to(self.psi.coeffs.real))
        return result.reshape(occupations.shape[:-1])

    def forward(self, occupations: Tensor) -> Tensor:
        """Complex log-amplitudes of strings (batch, 2m)."""
        result: Tensor = self.psi(occupations) + self.log_factor(occupations)
        return result


class _Network(nn.Module):
    def __init__(self, inputs: int, hidden: int, like: Tensor, seed: int) -> None:
        super().__init__()
        rng = seeded(seed)
        self.weight = nn.Parameter(
            random_normal((inputs, hidden), like, rng, real=True) / inputs**0.5
        )
        self.bias = nn.Parameter(random_normal((hidden,), like, rng, real=True) / 2)
        self.output = nn.Parameter(like.new_zeros(hidden))

    def forward(self, strings: Tensor) -> Tensor:
        return torch.tanh((2 * strings - 1) @ self.weight + self.bias) @ self.output


def _frozen_copy(psi: SlaterSum) -> SlaterSum:
    return copied(psi).requires_grad_(False)


class Jastrow(nn.Module):
    """log Psi = log psi + sum_ij u(r_ij) + sum_iA chi_A(r_iA) in real space.

    The pair term has the exact cusps, slope 1/2 for opposite spins and 1/4 for equal ones. The
    nuclear term supplies the cusp -Z that Gaussians lack. Both add sums of Gaussians with trained
    weights, which leave the cusps alone.

    Args:
        psi: the sum. It is copied and its parameters are frozen; `requires_grad_()` frees them.
        ham: its Hamiltonian, with a molecule.
    """

    first: Tensor  # (pairs,): an electron
    second: Tensor  # (pairs,): a later electron, or a nucleus counted after the electrons
    nuclear_pairs: Tensor  # the pairs with a nucleus
    kinds: Tensor  # (pairs,): opposite spins, equal spins, then each nucleus
    cusps: Tensor  # (kinds,): zero for nuclei, which have a term of their own
    exponents: Tensor  # (kinds, terms)

    def __init__(self, psi: SlaterSum, ham: Hamiltonian) -> None:
        super().__init__()
        self.slater = RealSpace(_frozen_copy(psi), ham)
        like, (up, down) = self.slater.basis, self.slater.n_electrons
        charges, count = (
            like.new_tensor(molecule_of(ham, "A Jastrow factor").build().atom_charges()),
            up + down,
        )
        first, second = torch.triu_indices(count, count + len(charges), 1, device=like.device)
        ladder = 2.8 ** -torch.arange(7).to(like)
        buffers = {
            "first": first,
            "second": second,
            "nuclear_pairs": (second >= count).nonzero()[:, 0],
            "kinds": torch.where(second < count, (first < up) == (second < up), second - count + 2),
            "cusps": torch.cat([like.new_tensor([1 / 2, 1 / 4]), 0 * charges]),
            "exponents": torch.cat([like.new_full((2,), 20.0), 5 * charges.clamp(min=1)])[:, None]
            * ladder,
        }
        for name, tensor in buffers.items():
            self.register_buffer(name, tensor)
        self.nuclear = NuclearCusp(ham).to(like.device)
        self.weights = nn.Parameter(torch.zeros_like(self.exponents))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(keeping_real(fn), recurse)
        return self

    def _pairs(self, positions: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Offsets, distances, the fixed part of u with two derivatives, and its trained terms."""
        centres = self.slater.gaussians.centres
        points = torch.cat([positions.to(centres), centres.expand(len(positions), -1, -1)], dim=1)
        offsets = points[:, self.first] - points[:, self.second]
        distances = torch.linalg.vector_norm(offsets, dim=2)
        cusp = self.cusps[self.kinds] * (-_DECAY * distances).exp()
        to_nuclei = distances[:, self.nuclear_pairs].unflatten(1, (-1, len(centres)))
        fixed = torch.stack([-cusp / _DECAY, cusp, -_DECAY * cusp]).index_add(
            2, self.nuclear_pairs, self.nuclear(to_nuclei).flatten(2)
        )
        terms = (
            self.weights[self.kinds]
            * (-self.exponents[self.kinds] * distances[:, :, None] ** 2).clamp(min=-80).exp()
        )
        return offsets, distances, fixed, terms

    def log_factor(self, positions: Tensor) -> Tensor:
        """The factor's part of log Psi."""
        _, _, fixed, terms = self._pairs(positions)
        return (terms.sum(2) + fixed[0]).sum(1)

    def forward(self, positions: Tensor) -> Tensor:
        """Complex log Psi at positions (batch, n, 3)."""
        result: Tensor = self.slater(positions) + self.log_factor(positions)
        return result

    @torch.no_grad()
    def stiffness(self, positions: Tensor) -> Tensor:
        """<grad O_k . grad O_l> / 2 for O = dlog(Psi)/dweights: the kinetic part of the Hessian."""
        offsets, distances, _, _ = self._pairs(positions)
        exponents, count, kinds = self.exponents[self.kinds], positions.shape[1], len(self.cusps)
        radial = 2 * exponents * (-exponents * distances[:, :, None] ** 2).clamp(min=-80).exp()
        pulls = offsets[:, :, :, None] * radial[:, :, None]
        forces = pulls.new_zeros(len(pulls), (count + kinds - 2) * kinds, *pulls.shape[2:])
        add_rows(forces, self.first * kinds + self.kinds, pulls, dim=1)
        add_rows(forces, self.second * kinds + self.kinds, -pulls, dim=1)
        rows = (
            forces[:, : count * kinds]
            .unflatten(1, (count, kinds))
            .transpose(2, 3)
            .reshape(-1, self.weights.numel())
        )
        return rows.T @ rows / (2 * len(positions))

    @torch.no_grad()
    def derivatives(self, positions: Tensor) -> Derivatives:
        """log Psi with its gradient and Laplacian, analytically."""
        log, gradient, laplacian = self.slater.derivatives(positions)
        offsets, distances, fixed, terms = self._pairs(positions)
        exponents, count = self.exponents[self.kinds], positions.shape[1]
        radial = fixed[1] / distances - 2 * (exponents * terms).sum(2)  # u' / r
        curvature = fixed[2] + (
            2 * exponents * terms * (2 * exponents * distances[:, :, None] ** 2 - 1)
        ).sum(2)
        forces = offsets.new_zeros(len(offsets), count + len(self.cusps) - 2, 3)
        add_rows(forces, self.first, radial[:, :, None] * offsets, dim=1)
        add_rows(forces, self.second, -radial[:, :, None] * offsets, dim=1)
        both = ((curvature + 2 * radial) * (1 + (self.second < count))).sum(1)
        return Derivatives(
            log + self.log_factor(positions), gradient + forces[:, :count], laplacian + both
        )
