"""The local energy of any wavefunction, by the cheapest route that its form allows."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import InputError
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian, molecule_of
from nosd_torch.kernels.linalg import seeded
from nosd_torch.observables.evaluator import check_fit
from nosd_torch.vmc.correlators import NeuralFactor
from nosd_torch.vmc.ecp import Pseudopotential, pseudopotentials
from nosd_torch.vmc.occupation import occupation_energy
from nosd_torch.vmc.real_space import Derivatives, real_space_in
from nosd_torch.vmc.walkers import Walkers


class Nuclei(NamedTuple):
    """What the electrons feel besides each other."""

    charges: Tensor  # (atoms,), less the electrons of an ECP's core
    centres: Tensor  # (atoms, 3)
    repulsion: float
    ecps: dict[int, Pseudopotential]


def nuclei(ham: Hamiltonian) -> Nuclei:
    """For a Hamiltonian that holds nothing but Coulomb's law and ECPs."""
    if "nuclei" not in ham.cache:
        molecule = molecule_of(ham, "Sampling in real space")
        mol = molecule.build()
        ecps = pseudopotentials(mol)
        names = ["int1e_kin", "int1e_nuc", *["ECPscalar"] * bool(ecps)]
        if mol.omega or abs(molecule.hcore - sum(map(mol.intor_symmetric, names))).max() > 1e-8:
            raise InputError(
                "Local energies in real space leave out X2C, range separation and external "
                "fields. Solve without them, or sample in occupation space."
            )
        charges, centres = map(torch.from_numpy, (mol.atom_charges(), mol.atom_coords()))
        ham.cache["nuclei"] = Nuclei(charges.double(), centres, float(mol.energy_nuc()), ecps)
    found: Nuclei = ham.cache["nuclei"]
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


@torch.no_grad()
def walker_energies(
    walkers: Walkers, ham: Hamiltonian, rng: torch.Generator, *, thin: bool = False
) -> Tensor:
    """Local energies where the walkers are. `rng` and `thin` are those of the ECPs."""
    (charges, centres, repulsion, ecps), positions = nuclei(ham), walkers.positions
    count = positions.shape[1]
    first, second = torch.triu_indices(count, count, 1, device=positions.device)
    to_nuclei = (positions[:, :, None] - centres.to(positions)).norm(dim=3)
    between = (positions[:, first] - positions[:, second]).norm(dim=2)
    total: Tensor = (
        repulsion - (charges.to(positions) / to_nuclei).sum((1, 2)) + (1 / between).sum(1)
    )
    if not walkers.analytic:
        _, gradient, laplacian = _by_autograd(walkers.wavefunction, positions)
        total = total - (laplacian + gradient.square().sum((1, 2))) / 2
    for electron in range(positions.shape[1]):
        _, gradient, laplacian = walkers.slopes(electron)
        total = total - (laplacian + gradient.square().sum(1)) / 2
        for ecp in ecps.values():
            total = total + ecp.energy(walkers, electron, rng, thin)
    return total + 0j


@torch.no_grad()
def local_energy(
    wavefunction: nn.Module, ham: Hamiltonian, configurations: Tensor, *, seed: int | None = None
) -> Tensor:
    """(H Psi)(x) / Psi(x), complex (batch,), for strings (batch, 2m) or positions (batch, n, 3).

    A module of your own is evaluated on every connected string, or differentiated by autograd.
    Each call turns an ECP's quadrature anew, by `seed` or else by torch's global random numbers.
    """
    if configurations.ndim == 3:
        if seed is None:
            seed = int(torch.randint(2**62, (), device="cpu")) if nuclei(ham).ecps else 0
        rng, space = seeded(seed), real_space_in(wavefunction)
        batches = space.batches(configurations) if space else [configurations]
        return torch.cat([walker_energies(Walkers(wavefunction, x), ham, rng) for x in batches])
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
