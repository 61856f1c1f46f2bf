"""ROHF with its open shells on a metal.

ROHF fills its orbitals by Roothaan's energies. Those of a metal's open d shell lie below a ligand's
filled levels, so it tends to open the ligand instead, and ends far above the ground state. UHF
fills each spin by its own levels, and does not. Its natural orbitals then fix ROHF's occupations.
"""

from typing import Any

import numpy as np
from pyscf import gto, scf
from pyscf.scf.addons import mom_occ

from nosd_torch.system.types import Array

_METALS = {*range(21, 30), *range(39, 48), *range(57, 80), *range(89, 104)}  # atomic numbers
_MOST_ELSEWHERE = 0.6  # unpaired electrons
_TRIAL_CYCLES = 8
_LATE_GAIN = 0.03  # hartree; the most that ROHF is expected to gain after those cycles
_ROUGH = {"conv_tol": 1e-3, "conv_tol_grad": 0.1, "max_cycle": 15, "conv_check": False}


def metal_functions(mol: Any) -> list[int]:
    """The d and f functions of the transition metals, the lanthanides and the actinides."""
    return [
        k
        for k, (atom, _, shell, _) in enumerate(mol.ao_labels(fmt=False))
        if shell[-1] in "df" and gto.charge(mol.atom_pure_symbol(atom)) in _METALS
    ]


def is_spin_on_metals(mf: Any) -> bool:
    """Whether those functions hold nearly all the unpaired electrons of a solved ROHF object."""
    open_shells = np.asarray(mf.mo_coeff)[:, mf.mo_occ == 1]
    populations = (open_shells * (mf.get_ovlp() @ open_shells))[metal_functions(mf.mol)]
    return bool(populations.sum() > open_shells.shape[1] - _MOST_ELSEWHERE)


def _polarised_atoms(mol: Any) -> Array:
    """The densities of the two spins for free atoms, with the molecule's spin on its metals."""
    total = np.asarray(scf.hf.init_guess_by_atom(mol))
    block = np.ix_(*[metal_functions(mol)] * 2)
    of_metals = np.zeros(total.shape)
    of_metals[block] = total[block]
    electrons = np.vdot(of_metals, mol.intor_symmetric("int1e_ovlp"))
    excess = mol.spin / max(electrons, abs(mol.spin)) * of_metals
    return np.array([total + excess, total - excess]) / 2


def with_spin_on_metals(mf: Any, to_beat: float) -> Any:
    """Solve a copy of the unsolved ROHF object `mf`.

    The copy comes back unconverged if a few cycles leave it far above the energy `to_beat`.
    """
    mol = mf.mol
    rough = scf.addons.convert_to_uhf(mf).set(**_ROUGH)
    rough.kernel(dm0=_polarised_atoms(mol))
    # Natural orbitals, from an orthonormal set that lacks any linearly dependent functions.
    basis = np.asarray(rough.mo_coeff[0])
    dual = mf.get_ovlp() @ basis
    natural = basis @ np.linalg.eigh(-dual.T @ np.sum(rough.make_rdm1(), axis=0) @ dual)[1]
    filled = np.array([np.arange(natural.shape[1]) < n for n in mol.nelec], dtype=float)
    solver = mom_occ(mf.copy(), natural, filled)
    solver.max_cycle = _TRIAL_CYCLES
    solver.kernel(dm0=np.array([natural * x @ natural.T for x in filled]))
    solver.max_cycle = mf.max_cycle
    if not solver.converged and solver.e_tot < to_beat + _LATE_GAIN:
        solver.kernel(dm0=solver.make_rdm1())
    del solver.get_occ
    return solver
