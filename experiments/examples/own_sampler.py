"""Your own Metropolis loop, with a factor of your own, on our one-electron updates."""

import torch
from pyscf import gto, scf

import nosd_torch as nosd
from nosd_torch import vmc


def main(n_dets=4, n_walkers=1000, moves=400):
    mol = gto.M(atom="Li 0 0 0; H 0 0 1.595", basis="ccecp-cc-pvdz", ecp="ccecp")
    ham = nosd.Hamiltonian.from_pyscf(scf.RHF(mol).run())
    determinants = vmc.RealSpace(nosd.solve(ham, n_dets, steps=50).state, ham)
    walkers = vmc.Walkers(determinants, torch.randn(n_walkers, 2, 3))
    network = torch.nn.Sequential(torch.nn.Linear(3, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1))
    log_factor = network.double().requires_grad_(False)  # of each electron's position
    for move in range(moves):
        electron = move % 2
        old = walkers.positions[:, electron]
        new = old + 1.2 * torch.randn_like(old)  # walkers.gradient(electron) would give a drift
        ratio = walkers.ratio(electron, new) * (log_factor(new) - log_factor(old))[:, 0].exp()
        walkers.accept(electron, new, torch.rand(n_walkers) < ratio.abs() ** 2)
    distance = walkers.positions.diff(dim=1).norm(dim=2).mean().item()
    print(f"Mean distance between the electrons: {distance:.2f} bohr")
    return distance


if __name__ == "__main__":
    main()
