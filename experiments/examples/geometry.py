"""The CASSCF(4e, 4o) geometry of water, by PySCF's geomeTRIC interface: pip install geometric."""

import numpy as np
from pyscf import gto, mcscf, scf
from pyscf.geomopt.geometric_solver import optimize

import nosd_torch as nosd


def main(atom="O 0 0 0; H 0 0.8 0.6; H 0 -0.8 0.6", basis="6-31g", active=(4, 4), n_dets=4):
    """The active space is given as (electrons, orbitals)."""
    mol = gto.M(atom=atom, basis=basis, symmetry=True, verbose=0)
    electrons, orbitals = active
    lengths = {}
    for name in ("PySCF", "nosd_torch"):
        mc = mcscf.CASSCF(scf.RHF(mol).run(), orbitals, electrons)
        if name == "nosd_torch":
            mc.fcisolver = nosd.FCISolver(n_dets=n_dets)
        positions = optimize(mc).atom_coords(unit="angstrom")
        lengths[name] = np.linalg.norm(positions[1] - positions[0])
        print(f"{name}: the first bond is {lengths[name]:.4f} angstrom long")
    return lengths


if __name__ == "__main__":
    main()
