"""The CASSCF(4e, 4o) geometry of water, by PySCF's geomeTRIC interface: pip install geometric."""

import numpy as np
from pyscf import gto, mcscf, scf
from pyscf.geomopt.geometric_solver import optimize

import nosd_torch as nosd

mol = gto.M(atom="O 0 0 0; H 0 0.8 0.6; H 0 -0.8 0.6", basis="6-31g", symmetry=True, verbose=0)
for name in ("PySCF", "nosd_torch"):
    mc = mcscf.CASSCF(scf.RHF(mol).run(), 4, 4)
    if name == "nosd_torch":
        mc.fcisolver = nosd.FCISolver(n_dets=4)
    oxygen, hydrogen, _ = optimize(mc).atom_coords(unit="angstrom")
    print(f"{name}: O-H is {np.linalg.norm(hydrogen - oxygen):.4f} angstrom")
