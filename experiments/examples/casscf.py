"""N2 in PySCF: CASSCF(8e, 8o) beside PySCF's own solver, then a CASSCF of 20 active orbitals."""

import time

from pyscf import gto, mcscf, scf

import nosd_torch as nosd

mf = scf.RHF(gto.M(atom="N 0 0 0; N 0 0 1.1", basis="cc-pvdz", symmetry=True, verbose=0)).run()
nosd.solve(nosd.Hamiltonian.hubbard(4, 4.0), 2, steps=1)  # loads the kernel
for orbitals, electrons, solver in (
    (8, 8, None),
    (8, 8, nosd.FCISolver(n_dets=16)),
    (20, 10, nosd.FCISolver(n_dets=8).set(conv_tol=1e-5)),
):
    mc, start = mcscf.CASSCF(mf, orbitals, electrons), time.monotonic()
    if solver:
        mc.fcisolver, mc.conv_tol = solver, 10 * solver.conv_tol
    mc.kernel()
    print(
        f"({electrons}e, {orbitals}o) by {'nosd_torch' if solver else 'PySCF'}: {mc.e_tot:.6f} Ha "
        f"in {time.monotonic() - start:.1f} s, converged {mc.converged}"
    )
