"""Train a Jastrow factor on LiH by VMC in real space."""

from pyscf import gto, scf

import nosd_torch as nosd
from nosd_torch import vmc


def main(atom="Li 0 0 0; H 0 0 1.595", walkers=1000, steps=50, samples=50):
    ham = nosd.Hamiltonian.from_pyscf(scf.RHF(gto.M(atom=atom, basis="6-31g")).run())
    result = nosd.solve(ham, 1)
    print(f"Analytic: {result.energy:.4f}")

    sampler = vmc.Sampler(vmc.RealSpace(result.state, ham), ham, walkers=walkers)
    print("Sampled:", vmc.estimate(sampler, samples))

    sampler = vmc.Sampler(vmc.Jastrow(result.state, ham), ham, walkers=walkers)
    vmc.train(sampler, steps=steps, log_dir="runs/jastrow")
    trained = vmc.estimate(sampler, samples)
    print("With the Jastrow factor:", trained)
    return trained


if __name__ == "__main__":
    main()
