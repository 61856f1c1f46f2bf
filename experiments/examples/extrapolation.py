"""Extrapolate the energy of H2O to zero variance, over a series of sizes."""

from pyscf import gto, scf

import nosd_torch as nosd

# In cc-pVDZ, full CI gives -76.241860 Ha at this geometry: Olsen et al. (1996).
WATER = "O 0 0 -0.009; H 0 1.515263 -1.058898; H 0 -1.515263 -1.058898"


def main(basis="cc-pvdz", sizes=(4, 8, 12, 16), steps=150):
    mol = gto.M(atom=WATER, unit="bohr", basis=basis, symmetry=True, verbose=0)
    ham = nosd.Hamiltonian.from_pyscf(scf.RHF(mol).run())
    results = [nosd.solve(ham, n_dets, steps=steps) for n_dets in sizes]
    energies = [result.energy for result in results]
    variances = [nosd.variance(result.state, ham) for result in results]
    extrapolated = nosd.extrapolate(energies, variances)
    print(f"Best state:   {energies[-1]:.6f} Ha")
    print(f"Extrapolated: {extrapolated.energy:.6f} +- {extrapolated.uncertainty:.6f} Ha")
    return extrapolated.energy


if __name__ == "__main__":
    main()
