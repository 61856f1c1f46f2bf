"""The atomisation energy of N2 from two estimates, although the ansatz is not size consistent."""

from pyscf import gto, scf

import nosd_torch as nosd


def solve(atom, spin, basis):
    mol = gto.M(atom=atom, unit="bohr", basis=basis, spin=spin, symmetry=True, verbose=0)
    return nosd.solve(nosd.Hamiltonian.from_pyscf(scf.RHF(mol).run()), accuracy=1e-3)


def main(element="N", atom_spin=3, bohr=2.118, basis="cc-pvdz"):
    atom = solve(f"{element} 0 0 0", atom_spin, basis)
    molecule = solve(f"{element} 0 0 0; {element} 0 0 {bohr}", 0, basis)
    estimate = 2 * atom.estimate - molecule.estimate
    error_bar = 2 * atom.uncertainty + molecule.uncertainty
    print(f"From the variational energies: {2 * atom.energy - molecule.energy:.5f} Ha")
    print(f"From the estimates:            {estimate:.5f} +- {error_bar:.5f} Ha")
    return estimate


if __name__ == "__main__":
    main()
