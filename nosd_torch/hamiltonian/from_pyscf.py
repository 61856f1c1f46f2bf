"""Integrals over the orbitals of a PySCF object, checked against the object's own energy."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from pyscf import ao2mo, df, dft, lib, mcscf, scf
from pyscf.data import elements

from nosd_torch.errors import InputError, option, warn
from nosd_torch.hamiltonian.basis_integrals import BasisIntegrals
from nosd_torch.hamiltonian.contents import Contents, with_stated_irrep
from nosd_torch.hamiltonian.molecule import Molecule
from nosd_torch.hamiltonian.orbital_space import OrbitalSpace, orthogonal_complement
from nosd_torch.hamiltonian.point_group import molecular_symmetries
from nosd_torch.hamiltonian.storage import store_two_body
from nosd_torch.hamiltonian.symmetry import labelled_symmetries
from nosd_torch.hamiltonian.transforms import check_frozen
from nosd_torch.kernels.integrals import Integrals
from nosd_torch.kernels.types import Blocks
from nosd_torch.limits import require_memory_for
from nosd_torch.meanfield.fitting import QuickFitting, auxiliary_basis
from nosd_torch.meanfield.reference import Reference, canonical, densities, find_reference
from nosd_torch.orbitals.request import Active, read_request
from nosd_torch.orbitals.selection import select
from nosd_torch.readers.core_check import core_defect

Array = NDArray[np.float64]

_AGREEMENT = 1e-6  # hartree; integral screening and Cholesky vectors stay far below this
_MAX_OVERLAP_ERROR = 1e-4  # orbitals that are further from orthonormal are refused
_ORTHONORMAL = 1e-11  # orbitals that are closer than this are left as they are
_WHOLE_NUMBER = 1e-6  # how far the occupations of one spin may add up from an integer
_MAX_ELECTRON_ERROR = 1e-3  # between the sum of the occupations and the number of electrons
_SAME_DENSITY = 1e-9
_LEFT_OUT = {
    "dispersion": "The dispersion correction is left out of the Hamiltonian and its energies.",
    "with_df": "The mean field is density-fitted. Only its orbitals are used; the integrals "
    "are not fitted.",
    "with_solvent": "The solvent model shapes the orbitals only. The Hamiltonian is that of "
    "the bare molecule.",
}


def _check(mf: Any) -> None:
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


def _orthonormal(orbitals: Array, overlap: Array) -> Array:
    """Remove the slight overlaps that an SCF leaves if it imposes a symmetry that nearly holds."""
    gram = orbitals.T @ overlap @ orbitals
    error = np.abs(gram - np.eye(len(gram))).max(initial=0)
    if error > _MAX_OVERLAP_ERROR:
        raise InputError(
            "The orbitals are not orthonormal. If the basis is linearly dependent, run the SCF "
            "with scf.addons.remove_linear_dep_, or drop its most diffuse functions."
        )
    if error < _ORTHONORMAL:
        return orbitals
    values, vectors = np.linalg.eigh(gram)
    return np.asarray(orbitals @ (vectors / np.sqrt(values)) @ vectors.T)


def _external(virtual: Array, inner: Array, overlap: Array) -> Array:
    """An active space's virtual orbitals, made orthogonal to its core and active ones, `inner`."""
    try:
        return _orthonormal(virtual - inner @ (inner.T @ overlap @ virtual), overlap)
    except InputError:  # CASCI never reads these columns, so they may hold anything
        return orthogonal_complement(inner, overlap)


def _counts(mf: Any) -> list[int]:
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


def _occupied(mf: Any) -> tuple[Array, list[Array], list[int]]:
    """The orbitals (the up ones for UHF), each spin's occupied ones, and the order of filling."""
    sets = np.broadcast_to(mf.mo_coeff, (2, *np.shape(mf.mo_coeff)[-2:]))
    orders = np.argsort(-np.broadcast_to(mf.mo_occ, (2, sets.shape[2])), kind="stable")
    filled = [c[:, order[:n]] for c, order, n in zip(sets, orders, _counts(mf), strict=True)]
    return sets[0], filled, orders[0].tolist()


def _is_model(mf: Any) -> bool:
    """Whether the object's integrals were set by hand, over orbitals that are not its atoms'."""
    return bool(mf.mol.natm == 0 or mf.mol.nao != len(mf.get_ovlp()))


def _own_vectors(mf: Any) -> bool:
    """Whether `_cderi` holds Cholesky vectors that the user set, as opposed to a density fit."""
    fitting = getattr(mf, "with_df", None)
    held = getattr(fitting, "_cderi", None)
    by_hand = isinstance(held, np.ndarray) and getattr(fitting, "auxmol", None) is None
    return by_hand or (held is not None and _is_model(mf))


def _interaction(mf: Any) -> Array | None:
    """The integrals that the object holds, or None for those of its molecule."""
    if _own_vectors(mf):
        packed = [lib.pack_tril(x) if x.ndim == 3 else x for x in mf.with_df.loop()]
        return np.asarray(ao2mo.restore(8, sum(x.T @ x for x in packed), len(mf.get_ovlp())))
    if mf._eri is None and _is_model(mf):
        raise InputError(
            "This model holds no two-body integrals as _eri or with_df._cderi; a get_jk of your "
            "own cannot be read. Set _eri, or use Hamiltonian.from_arrays."
        )
    return None if mf._eri is None else np.asarray(ao2mo.restore(8, mf._eri, len(mf.get_ovlp())))


def _fields(mf: Any, eri: Array | None, density: Array) -> Array:
    """J - K for each spin of densities (2, AOs, AOs)."""
    coulomb, exchange = (
        scf.hf.get_jk(mf.mol, density) if eri is None else scf.hf.dot_eri_dm(eri, density)
    )
    return np.asarray(coulomb.sum(0) - exchange)


def _bare_energy(mf: Any, eri: Array | None, density: Array) -> float:
    """The Hartree-Fock energy of densities (2, AOs, AOs), with no further term."""
    return float(
        mf.energy_nuc() + (density * (mf.get_hcore() + _fields(mf, eri, density) / 2)).sum()
    )


def _left_out(mf: Any) -> list[str]:
    """A sentence for each term of the object that the Hamiltonian does not have."""
    has = {
        "dispersion": mf.do_disp() if hasattr(mf, "do_disp") else getattr(mf, "disp", None),
        "with_df": getattr(mf, "with_df", None) is not None and not _own_vectors(mf),
        "with_solvent": getattr(mf, "with_solvent", None) is not None,
    }
    return [message for key, message in _LEFT_OUT.items() if has[key]]


def _own_energy(
    mf: Any, eri: Array | None, integrals: Integrals, core: Array, active: Array
) -> float:
    """Our energy for the object's density, whose core need not be the frozen one in UHF."""
    overlap = mf.get_ovlp()
    density = np.asarray(mf.make_rdm1())
    density = density if density.ndim == 3 else np.array([density / 2] * 2)
    inside = active.T @ overlap @ density @ overlap @ active
    if np.abs(core @ core.T + active @ inside @ active.T - density).max() > _SAME_DENSITY:
        return _bare_energy(mf, eri, density)
    return integrals.mean_field(tuple(torch.from_numpy(inside)))[0]


def _compare(mf: Any, eri: Array | None, ours: float) -> None:
    """Tell the user of anything in the object's energy that is not in our Hamiltonian."""
    causes = _left_out(mf)
    if isinstance(mf, dft.KohnShamDFT):
        # Its energy is that of a density functional, so only J and K can be compared.
        theirs = ours
        if not causes and not mf.get_jk.__module__.startswith("pyscf"):
            density = np.broadcast_to(mf.make_rdm1(), (2, *mf.get_ovlp().shape)).copy()
            coulomb, exchange = mf.get_jk(mf.mol, density)
            theirs += (density * (coulomb.sum(0) - exchange - _fields(mf, eri, density))).sum() / 2
        electronic = theirs
    else:
        theirs = mf.e_tot or mf.energy_tot()
        settled = causes or abs(theirs - ours) < _AGREEMENT
        electronic = ours if settled else mf.energy_elec()[0] + mf.energy_nuc()
    if abs(electronic - ours) > _AGREEMENT:
        raise InputError(
            f"The object's energy differs by {electronic - ours:+.6f} Ha from that of its "
            "integrals, most likely through a get_jk, get_veff or energy_elec of its own. Put the "
            "interaction in _eri, or use Hamiltonian.from_arrays."
        )
    if abs(theirs - ours) > _AGREEMENT:
        unknown = "It may hold a further term, or its orbitals or molecule changed after the SCF."
        causes = [
            *(causes or [unknown]),
            f"The object's e_tot differs by {theirs - ours:+.6f} Ha from ours for its density.",
        ]
    if causes:
        warn(" ".join(causes))


def _warn_of_missing_cores(mf: Any) -> None:
    """Tell the user of a valence basis that stands on an atom with all its electrons."""
    mol = mf.mol
    for label, atom in {mol.atom_symbol(atom): atom for atom in range(mol.natm)}.items():
        number = elements.charge(label)
        names = {label, mol.atom_pure_symbol(atom)}
        if mol.atom_charge(atom) != number or names & {*mol._ecp, *mol._pseudo}:
            continue
        shells = [
            [mol.bas_angular(k), *np.column_stack([mol.bas_exp(k), mol.bas_ctr_coeff(k)])]
            for k in mol.atom_shell_ids(atom)
        ]
        defect = core_defect(shells, number)
        if defect is None or (defect.seems_relativistic and getattr(mf, "with_x2c", None)):
            continue
        advice = (
            "It seems to be contracted for a relativistic Hamiltonian, such as that of mf.x2c()."
            if defect.seems_relativistic
            else "If it is made for a core potential, build the molecule with `ecp` or `pseudo`."
        )
        warn(f"The basis cannot describe the core electrons of {label}: {defect}. {advice}")


def _point_charges(mf: Any) -> Array:
    """The charges that `pyscf.qmmm` added, (n, 4). Gaussian ones are only in `get_hcore`."""
    charges = getattr(mf, "mm_mol", None)
    if charges is None or getattr(charges, "charge_model", None) != "point":
        return np.zeros((0, 4))
    return np.column_stack([charges.atom_charges(), charges.atom_coords()])


def _molecule(
    mf: Any, counts: Sequence[int], orbitals: OrbitalSpace, fitting: Any = None
) -> Molecule:
    """The molecule with these active electrons. `fitting` is PySCF's density fitting, if used."""
    _warn_of_missing_cores(mf)
    up, down = (n + orbitals.core.shape[1] for n in counts)
    mol = mf.mol.copy()
    mol.charge = int(mol.atom_charges().sum()) - up - down
    mol.spin = up - down
    hcore = np.reshape(mf.get_hcore(), (-1, mol.nao, mol.nao))[0]
    return Molecule.from_pyscf(
        mol,
        orbitals,
        hcore,
        _point_charges(mf),
        auxiliary_basis=fitting and df.make_auxmol(mf.mol, fitting.auxbasis)._basis,
        x2c=getattr(mf, "with_x2c", None) is not None,
    )


def _with_symmetries(
    mol: Any, integrals: Integrals, reference: Reference, molecule: Molecule
) -> Contents:
    symmetries = molecular_symmetries(mol, molecule.mo_coeff, integrals, molecule.point_charges)
    return Contents(integrals, reference, symmetries, molecule)


def _completed(
    mf: Any, integrals: Integrals, reference: Reference, orbitals: OrbitalSpace, fitting: Any = None
) -> Contents:
    """Add the symmetries and, unless the object is a model, the molecule."""
    if _is_model(mf):
        return Contents(integrals, reference, labelled_symmetries(integrals, []))
    molecule = _molecule(mf, reference.counts, orbitals, fitting)
    return _with_symmetries(mf.mol, integrals, reference, molecule)


def n_correlated_core(mol: Any, n_core: int, frozen: int | str) -> int:
    """How many of an active space's core orbitals `frozen` leaves to NEVPT2 and AFQMC."""
    if frozen == "auto":
        return max(0, n_core - int(elements.chemcore(mol)))
    if isinstance(frozen, str) or not 0 <= frozen <= n_core:
        raise InputError(
            f"Cannot freeze {frozen!r} orbitals, as the active space has a core of {n_core}. Pass "
            f"{option('frozen')} as a number from 0 to {n_core}, or as auto."
        )
    return n_core - int(frozen)


def is_active_space(source: Any) -> bool:
    """Whether the object is a CASCI or a CASSCF."""
    return isinstance(source, mcscf.casci.CASBase)


def read_active_space(mc: Any, frozen: int | str) -> Contents:
    """The Hamiltonian that a CASCI or CASSCF object would give to its own solver."""
    _check(mc._scf)
    if np.ndim(mc.mo_coeff) != 2:
        raise InputError(
            f"{type(mc).__name__} has no restricted orbitals. Run its mean field first; UCASCI "
            "and UCASSCF are not supported."
        )
    n_correlated = n_correlated_core(mc.mol, int(mc.ncore), frozen)
    if getattr(mc, "with_solvent", None) or getattr(mc._scf, "with_solvent", None):
        warn(_LEFT_OUT["with_solvent"])
    if _LEFT_OUT["dispersion"] in _left_out(mc._scf):
        warn(_LEFT_OUT["dispersion"])
    overlap = mc._scf.get_ovlp()
    orbitals, virtual = np.split(np.asarray(mc.mo_coeff), [mc.ncore + mc.ncas], axis=1)
    orbitals = _orthonormal(orbitals, overlap)
    external = _external(virtual, orbitals, overlap)
    core, active = np.split(orbitals, [mc.ncore], axis=1)
    require_memory_for(mc.ncas)
    h, constant = mc.get_h1eff(orbitals)
    two_body = store_two_body([ao2mo.restore(4, mc.get_h2eff(active), mc.ncas)], mc.ncas)
    one_body = (torch.from_numpy((h + h.T) / 2),) * 2
    integrals = Integrals(float(constant), one_body, two_body, one_body)
    reference = find_reference(integrals, tuple(map(int, mc.nelecas)), restricted=True)
    integrals = replace(integrals, density=densities(reference.occupied))
    space = OrbitalSpace(core, active, external, n_correlated)
    fitting = mc.with_df if isinstance(mc, mcscf.df._DFCAS) and not _own_vectors(mc._scf) else None
    contents = _completed(mc._scf, integrals, reference, space, fitting)
    irrep = getattr(mc.fcisolver, "wfnsym", None)
    if isinstance(irrep, str):
        return with_stated_irrep(contents, irrep, f"wfnsym={irrep!r}")
    return contents


def _check_solved(mf: Any) -> None:
    _check(mf)
    if mf.mo_coeff is None:
        raise InputError("The mean field has no orbitals yet. Call its run() or kernel() first.")
    if not mf.converged:
        warn(
            "The SCF has not converged. Energies stay variational, but the start may be poor; "
            "with frozen orbitals the result depends on them."
        )


def _projected(filled: list[Array], space: OrbitalSpace, overlap: Array) -> Blocks:
    """Each spin's occupied orbitals (AOs, n), as nearly as the active orbitals can hold them."""
    n_core = space.core.shape[1]
    return tuple(
        torch.from_numpy(
            np.linalg.svd(space.active.T @ overlap @ u)[0][:, : u.shape[1] - n_core].copy()
        )
        for u in filled
    )


def _with_fit_for_exchange(mf: Any) -> Any:
    """A Kohn-Sham object's density fit may suit the Coulomb term alone, and is replaced."""
    may_lack_exchange = isinstance(mf, dft.KohnShamDFT) or getattr(mf, "only_dfj", False)
    if getattr(mf, "with_df", None) is None or not may_lack_exchange:
        return mf
    name = mf.mol.basis if isinstance(mf.mol.basis, str) else ""
    return mf.copy().set(with_df=QuickFitting(mf.mol, auxiliary_basis(mf.mol, name)))


def read_chosen_space(mf: Any, active: Active, frozen: int | str) -> Contents:
    """The Hamiltonian of an active space among a mean field's orbitals, with its density fit."""
    _check_solved(mf)
    if _is_model(mf) or _own_vectors(mf) or _counts(mf) != list(mf.mol.nelec):
        raise InputError(
            f"{option('active')} needs a mean field with its molecule's own atoms, electrons and "
            "integrals. For a model, pass a CASCI object instead."
        )
    for message in set(_left_out(mf)) - {_LEFT_OUT["with_df"]}:
        warn(message)
    mf = _with_fit_for_exchange(mf)
    overlap = mf.get_ovlp()
    chosen = select(mf, read_request(active, mf.mol), _point_charges(mf))
    chosen = chosen._replace(orbitals=_orthonormal(chosen.orbitals, overlap))
    core, orbitals, external = chosen.blocks()
    n_correlated = n_correlated_core(mf.mol, chosen.n_core, frozen)
    space = OrbitalSpace(core, orbitals, external, n_correlated, chosen.origin)
    counts = tuple(n - chosen.n_core for n in mf.mol.nelec)
    molecule = _molecule(mf, counts, space, getattr(mf, "with_df", None))
    if abs(molecule.nuclear_repulsion() - mf.energy_nuc()) > _AGREEMENT:
        raise InputError(
            "This mean field's energy of the nuclei has a term of its own, which "
            f"{option('active')} would lose. Pass a CASCI object instead."
        )
    integrals = BasisIntegrals.of(molecule, mf).of_active_space(core, orbitals)
    reference = canonical(integrals, _projected(_occupied(mf)[1], space, overlap))
    if abs(reference.energy - mf.e_tot) > _AGREEMENT:  # the space does not hold the mean field
        found = find_reference(integrals, counts, restricted=True)
        reference = min(reference, found, key=lambda x: x.energy)
    integrals = replace(integrals, density=densities(reference.occupied))
    return _with_symmetries(mf.mol, integrals, reference, molecule)


def read_mean_field(mf: Any, frozen: int | str) -> Contents:
    """The Hamiltonian with a mean field's own electrons, one-body and two-body integrals."""
    _check_solved(mf)
    overlap = mf.get_ovlp()
    orbitals, filled, order = _occupied(mf)
    orbitals = _orthonormal(orbitals, overlap)
    counts = [u.shape[1] for u in filled]
    n_core = check_frozen(
        min(elements.chemcore(mf.mol), *counts) if frozen == "auto" else frozen, counts
    )
    core, active = orbitals[:, order[:n_core]], orbitals[:, sorted(order[n_core:])]
    size = active.shape[1]
    require_memory_for(size)
    if orbitals.shape[1] < len(orbitals):
        warn(
            f"Only {orbitals.shape[1]} orbitals of {len(orbitals)} basis functions are used, as "
            "for a linearly dependent basis."
        )

    eri = _interaction(mf)
    constant = float(mf.energy_nuc())
    hcore = np.broadcast_to(mf.get_hcore(), (2, *overlap.shape))
    if n_core:
        density = np.array([core @ core.T] * 2)
        field = _fields(mf, eri, density)
        constant += float((density * (hcore + field / 2)).sum())
        hcore = hcore + field
    packed = ao2mo.restore(
        4, ao2mo.full(mf.mol if eri is None else eri, active, max_memory=1000), size
    )
    one_body = tuple(torch.from_numpy(active.T @ (h + h.T) @ active / 2) for h in hcore)
    space = OrbitalSpace(core, active, external=active[:, :0])
    occupied = _projected(filled, space, overlap)
    integrals = Integrals(constant, one_body, store_two_body([packed], size), densities(occupied))
    del packed
    _compare(mf, eri, _own_energy(mf, eri, integrals, core, active))
    return _completed(mf, integrals, canonical(integrals, occupied), space)
