"""Local energies in real space."""

import torch
from torch import Tensor, nn

from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.vmc.real_space.nuclei import nuclei
from nosd_torch.vmc.real_space.walkers import Walkers
from nosd_torch.vmc.real_space.wavefunction import Derivatives


def _by_autograd(wavefunction: nn.Module, positions: Tensor) -> Derivatives:
    """The derivatives of any module at positions (W, n, 3), one coordinate at a time."""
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


@torch.no_grad()
def walker_energies(
    walkers: Walkers, ham: Hamiltonian, rng: torch.Generator, *, thin: bool = False
) -> Tensor:
    """The complex local energies (W,) at the walkers' positions.

    `rng` rotates the grids of the ECPs. With `thin`, weak ECP channels are visited only now and
    then, which leaves the mean unchanged.
    """
    charges, centres, repulsion, ecps = nuclei(ham)
    positions = walkers.positions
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
