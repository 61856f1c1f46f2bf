"""The local energy of any wavefunction, by the cheapest route that its form allows."""

from typing import Any

import torch
from torch import Tensor, nn

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import InputError
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian, molecule_of
from nosd_torch.observables.evaluator import check_fit
from nosd_torch.vmc.correlators import Jastrow, NeuralFactor
from nosd_torch.vmc.occupation import occupation_energy
from nosd_torch.vmc.real_space import Derivatives, RealSpace


def nuclei(ham: Hamiltonian) -> tuple[Tensor, Tensor, float]:
    """Charges, positions and their repulsion, for a Hamiltonian that is purely Coulombic."""
    if "nuclei" not in ham.cache:
        molecule = molecule_of(ham, "Sampling in real space")
        mol = molecule.build()
        plain = mol.intor_symmetric("int1e_kin") + mol.intor_symmetric("int1e_nuc")
        if mol.has_ecp() or mol.omega or abs(molecule.hcore - plain).max() > 1e-8:
            raise InputError(
                "Local energies in real space leave out ECPs, X2C, range separation and external "
                "fields. For an ECP, use nosd.to_pyqmc."
            )
        ham.cache["nuclei"] = (
            torch.from_numpy(mol.atom_charges()).double(),
            torch.from_numpy(mol.atom_coords()),
            float(mol.energy_nuc()),
        )
    found: tuple[Tensor, Tensor, float] = ham.cache["nuclei"]
    return found


def _by_autograd(wavefunction: nn.Module, positions: Tensor) -> Derivatives:
    with torch.enable_grad():
        flat = positions.detach().flatten(1).requires_grad_()
        log = wavefunction(flat.view_as(positions)).to(torch.complex128)

        def slope(values: Tensor) -> Tensor:
            if not values.requires_grad:
                return torch.zeros_like(flat)
            return torch.autograd.grad(
                values.sum(), flat, create_graph=True, materialize_grads=True
            )[0]

        gradients = [slope(log.real), slope(log.imag)]
        laplacians = [
            torch.stack([slope(g[:, k])[:, k].detach() for k in range(flat.shape[1])]).sum(0)
            for g in gradients
        ]
    return Derivatives(
        log.detach(),
        torch.complex(*gradients).detach().view_as(positions),
        torch.complex(*laplacians),
    )


def _has_form(wavefunction: nn.Module, *kinds: Any) -> bool:
    """A subclass with a `forward` of its own is another function, and gets no shortcut."""
    return any(type(wavefunction).forward is kind.forward for kind in kinds)


def _in_real_space(wavefunction: Any, ham: Hamiltonian, positions: Tensor) -> Tensor:
    charges, centres, repulsion = nuclei(ham)
    analytic = _has_form(wavefunction, RealSpace, Jastrow)
    _, gradient, laplacian = (
        wavefunction.derivatives(positions) if analytic else _by_autograd(wavefunction, positions)
    )
    first, second = torch.triu_indices(
        positions.shape[1], positions.shape[1], 1, device=positions.device
    )
    attraction = (
        charges.to(positions) / (positions[:, :, None] - centres.to(positions)).norm(dim=3)
    ).sum((1, 2))
    potential = (
        repulsion
        - attraction
        + (positions[:, first] - positions[:, second]).norm(dim=2).reciprocal().sum(1)
    )
    result: Tensor = potential - (laplacian + gradient.square().sum((1, 2))) / 2
    return result


@torch.no_grad()
def local_energy(wavefunction: nn.Module, ham: Hamiltonian, configurations: Tensor) -> Tensor:
    """(H Psi)(x) / Psi(x), complex (batch,), for strings (batch, 2m) or positions (batch, n, 3).

    A module of your own is evaluated on every connected string, or differentiated by autograd.
    """
    if configurations.ndim == 3:
        return _in_real_space(wavefunction, ham, configurations)
    model: Any = wavefunction
    psi, factor = None, model
    if _has_form(model, SlaterSum, NeuralFactor):
        psi, factor = (
            (model, None) if isinstance(model, SlaterSum) else (model.psi, model.log_factor)
        )
        check_fit(psi, ham)
        configurations = configurations.to(psi.coeffs.device)
    wanted = ham.n_electrons if psi is None else psi.n_electrons
    if configurations.shape[1:] != (2 * ham.n_orbitals,) or any(
        ((block != 0).sum(1) != n).any()
        for block, n in zip(configurations.chunk(len(wanted), dim=1), wanted, strict=True)
    ):
        raise InputError(
            f"Expected strings (batch, {2 * ham.n_orbitals}) with {wanted} electrons, up block "
            "first, or positions (batch, n, 3)."
        )
    return occupation_energy(ham, configurations, psi, factor)
