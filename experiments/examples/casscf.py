"""N2 in PySCF: CASSCF(8e, 8o) beside PySCF's own solver, then a CASSCF of 20 active orbitals."""

import time

from pyscf import gto, mcscf, scf

import nosd_torch as nosd


def casscf(mf, electrons, orbitals, solver=None):
    mc = mcscf.CASSCF(mf, orbitals, electrons)
    if solver is not None:
        mc.fcisolver = solver
        mc.conv_tol = 10 * solver.conv_tol
    start = time.monotonic()
    mc.kernel()
    print(
        f"({electrons}e, {orbitals}o) by {'nosd_torch' if solver else 'PySCF'}: {mc.e_tot:.6f} Ha "
        f"in {time.monotonic() - start:.1f} s, converged {mc.converged}"
    )
    return mc.e_tot


def main(atom="N 0 0 0; N 0 0 1.1", basis="cc-pvdz", small=(8, 8), large=(10, 20), n_dets=16):
    """The two active spaces are given as (electrons, orbitals)."""
    mf = scf.RHF(gto.M(atom=atom, basis=basis, symmetry=True, verbose=0)).run()
    nosd.solve(nosd.Hamiltonian.hubbard(4, 4.0), 2, steps=1)  # loads the kernel before any timing
    return (
        casscf(mf, *small),
        casscf(mf, *small, nosd.FCISolver(n_dets=n_dets)),
        casscf(mf, *large, nosd.FCISolver(n_dets=n_dets // 2).set(conv_tol=1e-5)),
    )


if __name__ == "__main__":
    main()
