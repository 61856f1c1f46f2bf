"""What a PySCF mean field holds, and whether our Hamiltonian has every term of its energy."""

from typing import Any

import numpy as np
import torch
from pyscf import ao2mo, dft, lib, scf
from pyscf.data import elements

from nosd_torch.errors import InputError, warn
from nosd_torch.kernels.integrals import Integrals
from nosd_torch.system.readers.core_check import core_defect
from nosd_torch.system.types import Array

AGREEMENT = 1e-6  # hartree; integral screening and Cholesky vectors stay far below this
_WHOLE_NUMBER = 1e-6  # how far the occupations of one spin may add up from an integer
_MAX_ELECTRON_ERROR = 1e-3  # between the sum of the occupations and the number of electrons
_SAME_DENSITY = 1e-9
LEFT_OUT = {
    "dispersion": "The dispersion correction is left out of the Hamiltonian and its energies.",
    "with_df": "The mean field is density-fitted. Only its orbitals are used; the integrals "
    "are not fitted.",
    "with_solvent": "The solvent model shapes the orbitals only. The Hamiltonian is that of "
    "the bare molecule.",
}


def check_kind(mf: Any) -> None:
    if not isinstance(mf, scf.hf.SCF):
        raise InputError(
            "Expected a PySCF mean field, such as scf.RHF(mol).run(), or a CASCI or CASSCF "
            f"object, not {type(mf).__name__}."
        )
    if hasattr(mf.mol, "lattice_vectors"):
        raise InputError(
            "Periodic cells are not supported. Pass real integrals to Hamiltonian.from_arrays."
        )
    if not isinstance(mf, scf.hf.RHF | scf.uhf.UHF) or np.iscomplexobj(mf.mo_coeff):
        raise InputError(
            f"{type(mf).__name__}: GHF, spinor and complex orbitals are not supported. Pass an "
            "RHF, ROHF or UHF object."
        )


def check_solved(mf: Any) -> None:
    check_kind(mf)
    if mf.mo_coeff is None:
        raise InputError("The mean field has no orbitals yet. Call its run() or kernel() first.")
    if not mf.converged:
        warn(
            "The SCF has not converged. Energies stay variational, but the start may be poor; "
            "with frozen orbitals the result depends on them."
        )


def electron_counts(mf: Any) -> list[int]:
    """The object's up and down electrons. Smeared occupations tell only their sum."""
    sums = np.atleast_2d(mf.mo_occ).sum(1)
    if len(sums) == 2 and np.abs(sums - sums.round()).max() < _WHOLE_NUMBER:
        return [round(x) for x in sums]
    counts = [int(n) for n in getattr(mf, "nelec", None) or mf.mol.nelec]
    if abs(sums.sum() - sum(counts)) > _MAX_ELECTRON_ERROR:
        raise InputError(
            f"The occupations add up to {sums.sum():.4g} electrons, but the object has "
            f"{sum(counts)}. Use ROHF or UHF for open shells, and set its charge and spin."
        )
    return counts


def occupied_orbitals(mf: Any) -> tuple[Array, list[Array], list[int]]:
    """The orbitals (the up ones for UHF), each spin's occupied ones, and the order of filling."""
    sets = np.broadcast_to(mf.mo_coeff, (2, *np.shape(mf.mo_coeff)[-2:]))
    orders = np.argsort(-np.broadcast_to(mf.mo_occ, (2, sets.shape[2])), kind="stable")
    filled = [
        c[:, order[:n]] for c, order, n in zip(sets, orders, electron_counts(mf), strict=True)
    ]
    return sets[0], filled, orders[0].tolist()


def is_model(mf: Any) -> bool:
    """Whether the object's integrals were set by hand, over orbitals that are not its atoms'."""
    return bool(mf.mol.natm == 0 or mf.mol.nao != len(mf.get_ovlp()))


def has_own_vectors(mf: Any) -> bool:
    """Whether `_cderi` holds Cholesky vectors that the user set, as opposed to a density fit."""
    fitting = getattr(mf, "with_df", None)
    held = getattr(fitting, "_cderi", None)
    by_hand = isinstance(held, np.ndarray) and getattr(fitting, "auxmol", None) is None
    return by_hand or (held is not None and is_model(mf))


def own_interaction(mf: Any) -> Array | None:
    """The integrals that the object holds, or None for those of its molecule."""
    if has_own_vectors(mf):
        packed = [lib.pack_tril(x) if x.ndim == 3 else x for x in mf.with_df.loop()]
        return np.asarray(ao2mo.restore(8, sum(x.T @ x for x in packed), len(mf.get_ovlp())))
    if mf._eri is None and is_model(mf):
        raise InputError(
            "This model holds no two-body integrals as _eri or with_df._cderi; a get_jk of your "
            "own cannot be read. Set _eri, or use Hamiltonian.from_arrays."
        )
    return None if mf._eri is None else np.asarray(ao2mo.restore(8, mf._eri, len(mf.get_ovlp())))


def mean_fields(mf: Any, eri: Array | None, density: Array) -> Array:
    """J - K for each spin of densities (2, AOs, AOs)."""
    coulomb, exchange = (
        scf.hf.get_jk(mf.mol, density) if eri is None else scf.hf.dot_eri_dm(eri, density)
    )
    return np.asarray(coulomb.sum(0) - exchange)


def left_out(mf: Any) -> list[str]:
    """A sentence for each term of the object that the Hamiltonian does not have."""
    has = {
        "dispersion": mf.do_disp() if hasattr(mf, "do_disp") else getattr(mf, "disp", None),
        "with_df": getattr(mf, "with_df", None) is not None and not has_own_vectors(mf),
        "with_solvent": getattr(mf, "with_solvent", None) is not None,
    }
    return [message for key, message in LEFT_OUT.items() if has[key]]


def own_energy(
    mf: Any, eri: Array | None, integrals: Integrals, core: Array, active: Array
) -> float:
    """Our energy for the object's density, whose core need not be the frozen one in UHF."""
    overlap = mf.get_ovlp()
    density = np.asarray(mf.make_rdm1())
    density = density if density.ndim == 3 else np.array([density / 2] * 2)
    inside = active.T @ overlap @ density @ overlap @ active
    if np.abs(core @ core.T + active @ inside @ active.T - density).max() > _SAME_DENSITY:
        field = mean_fields(mf, eri, density)
        return float(mf.energy_nuc() + (density * (mf.get_hcore() + field / 2)).sum())
    return integrals.mean_field(tuple(torch.from_numpy(inside)))[0]


def compare_energies(mf: Any, eri: Array | None, ours: float) -> None:
    """Tell the user of anything in the object's energy that is not in our Hamiltonian."""
    causes = left_out(mf)
    if isinstance(mf, dft.KohnShamDFT):
        # Its energy is that of a density functional, so only J and K can be compared.
        theirs = ours
        if not causes and not mf.get_jk.__module__.startswith("pyscf"):
            density = np.broadcast_to(mf.make_rdm1(), (2, *mf.get_ovlp().shape)).copy()
            coulomb, exchange = mf.get_jk(mf.mol, density)
            excess = coulomb.sum(0) - exchange - mean_fields(mf, eri, density)
            theirs += (density * excess).sum() / 2
        electronic = theirs
    else:
        theirs = mf.e_tot or mf.energy_tot()
        settled = causes or abs(theirs - ours) < AGREEMENT
        electronic = ours if settled else mf.energy_elec()[0] + mf.energy_nuc()
    if abs(electronic - ours) > AGREEMENT:
        raise InputError(
            f"The object's energy differs by {electronic - ours:+.6f} Ha from that of its "
            "integrals, most likely through a get_jk, get_veff or energy_elec of its own. Put the "
            "interaction in _eri, or use Hamiltonian.from_arrays."
        )
    if abs(theirs - ours) > AGREEMENT:
        unknown = "It may hold a further term, or its orbitals or molecule changed after the SCF."
        causes = [
            *(causes or [unknown]),
            f"The object's e_tot differs by {theirs - ours:+.6f} Ha from ours for its density.",
        ]
    if causes:
        warn(" ".join(causes))


def warn_of_missing_cores(mf: Any) -> None:
    """Tell the user of a valence basis that stands on an atom with all its electrons."""
    mol = mf.mol
    for label, atom in {mol.atom_symbol(atom): atom for atom in range(mol.natm)}.items():
        names = {label, mol.atom_pure_symbol(atom)}
        if mol.atom_charge(atom) != elements.charge(label) or names & {*mol._ecp, *mol._pseudo}:
            continue
        shells = [
            [int(mol.bas_angular(k)), *np.c_[mol.bas_exp(k), mol.bas_ctr_coeff(k)].tolist()]
            for k in mol.atom_shell_ids(atom)
        ]
        defect = core_defect(shells, elements.charge(label))
        if defect is None or (defect.seems_relativistic and getattr(mf, "with_x2c", None)):
            continue
        advice = (
            "It seems to be contracted for a relativistic Hamiltonian, such as that of mf.x2c()."
            if defect.seems_relativistic
            else "If it is made for a core potential, build the molecule with `ecp` or `pseudo`."
        )
        warn(f"The basis cannot describe the core electrons of {label}: {defect}. {advice}")


def point_charges(mf: Any) -> Array:
    """The charges that `pyscf.qmmm` added, (n, 4). Gaussian ones are only in `get_hcore`."""
    charges = getattr(mf, "mm_mol", None)
    if charges is None or getattr(charges, "charge_model", None) != "point":
        return np.zeros((0, 4))
    return np.column_stack([charges.atom_charges(), charges.atom_coords()])
