"""N2 in PySCF: CASSCF(8e, 8o) beside PySCF's own solver, then a CASCI of 26 orbitals."""

from pyscf import gto, mcscf, scf

import nosd_torch as nosd

mf = scf.RHF(gto.M(atom="N 0 0 0; N 0 0 1.1", basis="cc-pvdz", symmetry=True, verbose=0)).run()
print(f"PySCF's CASSCF: {mcscf.CASSCF(mf, 8, 8).kernel()[0]:.6f}")
mc = mcscf.CASSCF(mf, 8, 8)
mc.fcisolver = nosd.FCISolver(n_dets=16)
print(f"Ours: {mc.kernel()[0]:.6f}")

mc = mcscf.CASCI(mf, 26, 10)
mc.fcisolver = nosd.FCISolver(n_dets=8, symmetry="auto", steps=50)
print(f"CASCI(10e, 26o): {mc.kernel()[0]:.6f}")
