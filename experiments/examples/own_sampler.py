"""Your own Metropolis loop, with a factor of your own, on our one-electron updates."""

import torch
from pyscf import gto, scf

import nosd_torch as nosd
from nosd_torch import vmc

mol = gto.M(atom="Li 0 0 0; H 0 0 1.595", basis="ccecp-cc-pvdz", ecp="ccecp")
ham = nosd.Hamiltonian.from_pyscf(scf.RHF(mol).run())
walkers = vmc.Walkers(vmc.RealSpace(nosd.solve(ham, 4).state, ham), torch.randn(1000, 2, 3))
network = torch.nn.Sequential(torch.nn.Linear(3, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1))
log_factor = network.double().requires_grad_(False)  # of each electron's position
for move in range(400):
    old = walkers.positions[:, move % 2]
    new = old + 1.2 * torch.randn_like(old)  # walkers.gradient(move % 2) would give a drift
    ratio = walkers.ratio(move % 2, new) * (log_factor(new) - log_factor(old))[:, 0].exp()
    walkers.accept(move % 2, new, torch.rand(1000) < ratio.abs() ** 2)
print("Mean distance of the electrons:", walkers.positions.diff(dim=1).norm(dim=2).mean().item())
