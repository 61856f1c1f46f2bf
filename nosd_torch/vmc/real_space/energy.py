"""Local energies in real space."""

import torch
from torch import Tensor

from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.vmc.real_space.nuclei import nuclei
from nosd_torch.vmc.real_space.walkers import Walkers


@torch.no_grad()
def walker_energies(
    walkers: Walkers, ham: Hamiltonian, rng: torch.Generator, *, thin: bool = False
) -> Tensor:
    """The complex local energies (W,) at the walkers' positions.

    `rng` rotates the grids of the ECPs. With `thin`, weak ECP channels are visited only now and
    then, which leaves the mean unchanged.
    """
    charges, centres, repulsion, ecps = nuclei(ham)
    with walkers.fixed():
        positions = walkers.positions
        count = positions.shape[1]
        first, second = torch.triu_indices(count, count, 1, device=positions.device)
        to_nuclei = (positions[:, :, None] - centres.to(positions)).norm(dim=3)
        between = (positions[:, first] - positions[:, second]).norm(dim=2)
        attraction = (charges.to(positions) / to_nuclei).sum((1, 2))
        total: Tensor = repulsion - attraction + (1 / between).sum(1)
        for electron in range(count):
            _, gradient, laplacian = walkers.slopes(electron)
            total = total - (laplacian + gradient.square().sum(1)) / 2
            for ecp in ecps.values():
                total = total + ecp.energy(walkers, electron, rng, thin)
    return total + 0j
