"""Extrapolate H2O/cc-pVDZ to zero variance over a series of sizes."""

from pyscf import gto, scf

import nosd_torch as nosd

water = "O 0 0 -0.009; H 0 1.515263 -1.058898; H 0 -1.515263 -1.058898"
mol = gto.M(atom=water, unit="bohr", basis="cc-pvdz", symmetry=True, verbose=0)
ham = nosd.Hamiltonian.from_pyscf(scf.RHF(mol).run())
results = [nosd.solve(ham, n_dets, steps=150) for n_dets in (4, 8, 12, 16)]
print(f"Best state: {results[-1].energy:.6f} Ha; full CI: -76.241860")
print(nosd.extrapolate([x.energy for x in results], [nosd.variance(x.state, ham) for x in results]))
