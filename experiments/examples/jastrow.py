"""Train a Jastrow factor on LiH by VMC in real space."""

from pyscf import gto, scf

import nosd_torch as nosd
from nosd_torch import vmc

ham = nosd.Hamiltonian.from_pyscf(scf.RHF(gto.M(atom="Li 0 0 0; H 0 0 1.595", basis="6-31g")).run())
result = nosd.solve(ham, 1)
print(f"Analytic: {result.energy:.4f}")
print(
    "Sampled:", vmc.estimate(vmc.Sampler(vmc.RealSpace(result.state, ham), ham, walkers=1000), 50)
)

sampler = vmc.Sampler(vmc.Jastrow(result.state, ham), ham, walkers=1000)
vmc.train(sampler, steps=50, log_dir="runs/jastrow")
print("With the Jastrow factor:", vmc.estimate(sampler, 50))
