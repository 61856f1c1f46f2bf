"""Write the FCIDUMP files of this folder with block2 (0.5.4 wrote them). Run it by hand.

They hold the H3 radical in STO-3G, over its ROHF or its UHF orbitals.
"""

import tempfile
from pathlib import Path

import numpy as np
from pyscf import ao2mo, gto, scf

ATOMS = "H 0 0 0; H 0 0 0.9; H 0 0.3 2.0"


def main():
    from pyblock2.driver.core import DMRGDriver, SymmetryTypes

    mol = gto.M(atom=ATOMS, basis="sto-3g", spin=1, verbose=0)
    hcore = scf.hf.get_hcore(mol)
    restricted = scf.ROHF(mol).run().mo_coeff
    up, down = scf.UHF(mol).run().mo_coeff

    def two_body(left, right, symmetry):
        dense = ao2mo.general(mol, (left, left, right, right), compact=False)
        return np.ascontiguousarray(ao2mo.restore(symmetry, dense.reshape(3, 3, 3, 3), 3))

    for packed in (False, True):
        same, mixed = (8, 4) if packed else (1, 1)
        by_spin = (two_body(up, up, same), two_body(up, down, mixed), two_body(down, down, same))
        cases = {
            "restricted": (
                SymmetryTypes.SU2,
                restricted.T @ hcore @ restricted,
                two_body(restricted, restricted, same),
            ),
            "unrestricted": (SymmetryTypes.SZ, (up.T @ hcore @ up, down.T @ hcore @ down), by_spin),
        }
        for name, (symmetry, h, eri) in cases.items():
            for triangle in (False, True):
                shape = "triangle" if triangle else "square"
                label = f"{name}_{'packed' if packed else 'full'}_{shape}"
                with tempfile.TemporaryDirectory() as scratch:
                    driver = DMRGDriver(scratch=scratch, symm_type=symmetry, stack_mem=1 << 24)
                    # With singlet embedding, block2 would write NELEC=4 and MS2=0.
                    driver.initialize_system(3, 3, 1, orb_sym=[0] * 3, singlet_embedding=False)
                    path = Path(__file__).with_name(f"{label}.fcidump")
                    driver.write_fcidump(h, eri, mol.energy_nuc(), str(path), h1e_symm=triangle)
                    driver.finalize()


if __name__ == "__main__":
    main()
