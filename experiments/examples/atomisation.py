"""The atomisation energy of N2 from two estimates, although the ansatz is not size consistent."""

from pyscf import fci, gto, scf

import nosd_torch as nosd


def run(atom, spin):
    mf = scf.RHF(
        gto.M(atom=atom, unit="bohr", basis="cc-pvdz", spin=spin, symmetry=True, verbose=0)
    ).run()
    return mf, nosd.solve(nosd.Hamiltonian.from_pyscf(mf), accuracy=1e-3)


(_, molecule), (mf, atom) = run("N 0 0 0; N 0 0 2.118", 0), run("N 0 0 0", 3)
exact = 2 * fci.FCI(mf).kernel()[0] + 109.282173  # N2 by Wang, Li and Lu (2019)
bar = 2 * atom.uncertainty + molecule.uncertainty
print(f"From the bounds     {2 * atom.energy - molecule.energy:.5f} Ha")
print(f"From the estimates  {2 * atom.estimate - molecule.estimate:.5f} +- {bar:.5f} Ha")
print(f"Full CI             {exact:.5f} Ha")
