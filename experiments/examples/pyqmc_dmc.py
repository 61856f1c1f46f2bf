"""VMC and DMC of LiH in PyQMC, from a sum that is first shrunk to two determinants."""

import pyqmc.api as pyq
from pyqmc.wf.multiplywf import MultiplyWF
from pyscf import gto, scf

import nosd_torch as nosd

ham = nosd.Hamiltonian.from_pyscf(scf.RHF(gto.M(atom="Li 0 0 0; H 0 0 1.595", basis="6-31g")).run())
small = nosd.solve(ham, 2, start=nosd.solve(ham, 8, steps=100), steps=100)
mol, wf = nosd.to_pyqmc(small.state, ham)

measure = {"energy": pyq.EnergyAccumulator(mol)}
data, configs = pyq.vmc(wf, pyq.initial_guess(mol, 500), nblocks=25, accumulators=measure)
blocks = data["energytotal"][5:].real
print(f"Analytic {small.energy:.4f}, VMC {blocks.mean():.4f} +- {blocks.std() / 19**0.5:.4f}")

trial = MultiplyWF(wf, pyq.generate_jastrow(mol)[0])
data = pyq.rundmc(trial, configs, nblocks=10, accumulators=measure)[0]
print(f"DMC, far too short to converge: {data['energytotal'][-5:].real.mean():.3f}")
