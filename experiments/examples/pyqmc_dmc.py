"""VMC and DMC of LiH in PyQMC, from a sum that is first shrunk to two determinants."""

import pyqmc.api as pyq
from pyqmc.wf.multiplywf import MultiplyWF
from pyscf import gto, scf

import nosd_torch as nosd


def main(atom="Li 0 0 0; H 0 0 1.595", steps=100, walkers=500, vmc_blocks=25, dmc_blocks=10):
    ham = nosd.Hamiltonian.from_pyscf(scf.RHF(gto.M(atom=atom, basis="6-31g")).run())
    small = nosd.solve(ham, 2, start=nosd.solve(ham, 8, steps=steps), steps=steps)
    mol, wf = nosd.to_pyqmc(small.state, ham)

    measure = {"energy": pyq.EnergyAccumulator(mol)}
    configs = pyq.initial_guess(mol, walkers)
    data, configs = pyq.vmc(wf, configs, nblocks=vmc_blocks, accumulators=measure)
    blocks = data["energytotal"][vmc_blocks // 5 :].real  # the first blocks only equilibrate
    error_bar = blocks.std(ddof=1) / len(blocks) ** 0.5
    print(f"Analytic {small.energy:.4f}, VMC {blocks.mean():.4f} +- {error_bar:.4f}")

    trial = MultiplyWF(wf, pyq.generate_jastrow(mol)[0])
    data = pyq.rundmc(
        trial, configs, nblocks=dmc_blocks, vmc_warmup=dmc_blocks, accumulators=measure
    )[0]
    dmc = data["energytotal"][dmc_blocks // 2 :].real.mean()
    print(f"DMC, far too short to converge: {dmc:.3f}")
    return blocks.mean(), dmc


if __name__ == "__main__":
    main()
