"""Integrals over the orbitals of a PySCF mean field, or of an active space among them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from pyscf import ao2mo, df, dft, mcscf, symm
from pyscf.data import elements

from nosd_torch.errors import InputError, option, warn
from nosd_torch.kernels.integrals import Integrals
from nosd_torch.kernels.types import Blocks
from nosd_torch.limits import require_memory_for
from nosd_torch.system.hamiltonian import pyscf_audit as audit
from nosd_torch.system.hamiltonian.basis_integrals import BasisIntegrals
from nosd_torch.system.hamiltonian.contents import Contents, with_stated_irrep
from nosd_torch.system.hamiltonian.molecule import Molecule
from nosd_torch.system.hamiltonian.orbital_space import OrbitalSpace, orthogonal_complement
from nosd_torch.system.hamiltonian.point_group import molecular_symmetries
from nosd_torch.system.hamiltonian.storage import store_two_body
from nosd_torch.system.hamiltonian.stored_space import request_for
from nosd_torch.system.hamiltonian.symmetry import labelled_symmetries
from nosd_torch.system.hamiltonian.transforms import check_frozen
from nosd_torch.system.meanfield.fitting import QuickFitting, auxiliary_basis
from nosd_torch.system.meanfield.reference import Reference, canonical, densities, find_reference
from nosd_torch.system.meanfield.scf import find_point_group
from nosd_torch.system.orbitals.operations import POSITION_TOLERANCE
from nosd_torch.system.orbitals.request import Active
from nosd_torch.system.orbitals.selection import select
from nosd_torch.system.types import Array

_MAX_OVERLAP_ERROR = 1e-4  # orbitals that are further from orthonormal are refused
_ORTHONORMAL = 1e-11  # orbitals that are closer than this are left as they are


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


def _molecule(
    mf: Any, counts: Sequence[int], orbitals: OrbitalSpace, fitting: Any = None
) -> Molecule:
    """The molecule with these active electrons. `fitting` is PySCF's density fitting, if used."""
    audit.warn_of_missing_cores(mf)
    up, down = (n + orbitals.core.shape[1] for n in counts)
    mol = mf.mol.copy()
    mol.charge = int(mol.atom_charges().sum()) - up - down
    mol.spin = up - down
    hcore = np.reshape(mf.get_hcore(), (-1, mol.nao, mol.nao))[0]
    return Molecule.from_pyscf(
        mol,
        orbitals,
        hcore,
        audit.point_charges(mf),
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
    if audit.is_model(mf):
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


def _characters(group: str, axes: Array) -> dict[str, set[tuple[Any, int]]]:
    """Each irrep's characters, beside their operations as matrices in the input's axes."""
    turns = (axes.T @ symm.param.D2H_OPS[x] @ axes for x in symm.param.OPERATOR_TABLE[group])
    keys = [tuple(x.round(2).flat) for x in turns]
    return {x[0]: set(zip(keys, x[1:], strict=True)) for x in symm.param.CHARACTER_TABLE[group]}


def _in_standard_axes(mf: Any, irrep: str) -> str:
    """Our one name for an irrep, or none. PySCF keeps the input's axes if it is told the group."""
    mol = mf.mol
    if not (mol.symmetry and mol.groupname in symm.param.OPERATOR_TABLE):
        return irrep
    wanted = _characters(mol.groupname, mol._symm_axes).get(symm.std_symb(irrep))
    _, group, _, axes = find_point_group(mol, POSITION_TOLERANCE, audit.point_charges(mf))
    found = [name for name, row in _characters(group, axes).items() if wanted and wanted <= row]
    return found[0] if len(found) == 1 else ""


def _of_active_space(mc: Any, frozen: int | str) -> Contents:
    """The Hamiltonian that a CASCI or CASSCF object would give to its own solver."""
    audit.check_kind(mc._scf)
    if np.ndim(mc.mo_coeff) != 2:
        raise InputError(
            f"{type(mc).__name__} has no restricted orbitals. Run its mean field first; UCASCI "
            "and UCASSCF are not supported."
        )
    n_correlated = n_correlated_core(mc.mol, int(mc.ncore), frozen)
    if getattr(mc, "with_solvent", None) or getattr(mc._scf, "with_solvent", None):
        warn(audit.LEFT_OUT["with_solvent"])
    if audit.LEFT_OUT["dispersion"] in audit.left_out(mc._scf):
        warn(audit.LEFT_OUT["dispersion"])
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
    is_fitted = isinstance(mc, mcscf.df._DFCAS) and not audit.has_own_vectors(mc._scf)
    contents = _completed(mc._scf, integrals, reference, space, mc.with_df if is_fitted else None)
    irrep = getattr(mc.fcisolver, "wfnsym", None)
    if isinstance(irrep, str):
        return with_stated_irrep(contents, _in_standard_axes(mc._scf, irrep), f"wfnsym={irrep!r}")
    return contents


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


def _of_chosen_space(mf: Any, active: Active, frozen: int | str) -> Contents:
    """The Hamiltonian of an active space among a mean field's orbitals, with its density fit."""
    is_by_hand = audit.is_model(mf) or audit.has_own_vectors(mf)
    if is_by_hand or audit.electron_counts(mf) != list(mf.mol.nelec):
        raise InputError(
            f"{option('active')} needs a mean field with its molecule's own atoms, electrons and "
            "integrals. For a model, pass a CASCI object instead."
        )
    for message in set(audit.left_out(mf)) - {audit.LEFT_OUT["with_df"]}:
        warn(message)
    mf = _with_fit_for_exchange(mf)
    overlap = mf.get_ovlp()
    chosen = select(mf, request_for(active, mf.mol), audit.point_charges(mf))
    chosen = chosen._replace(orbitals=_orthonormal(chosen.orbitals, overlap))
    core, orbitals, external = chosen.blocks()
    n_correlated = n_correlated_core(mf.mol, chosen.n_core, frozen)
    space = OrbitalSpace(core, orbitals, external, n_correlated, chosen.origin)
    counts = tuple(n - chosen.n_core for n in mf.mol.nelec)
    molecule = _molecule(mf, counts, space, getattr(mf, "with_df", None))
    molecule = replace(molecule, survey=chosen.survey)
    if abs(molecule.nuclear_repulsion() - mf.energy_nuc()) > audit.AGREEMENT:
        raise InputError(
            "This mean field's energy of the nuclei has a term of its own, which "
            f"{option('active')} would lose. Pass a CASCI object instead."
        )
    integrals = BasisIntegrals.of(molecule, mf).of_active_space(core, orbitals)
    reference = canonical(integrals, _projected(audit.occupied_orbitals(mf)[1], space, overlap))
    if abs(reference.energy - mf.e_tot) > audit.AGREEMENT:  # the space does not hold the mean field
        found = find_reference(integrals, counts, restricted=True)
        reference = min(reference, found, key=lambda x: x.energy)
    integrals = replace(integrals, density=densities(reference.occupied))
    return _with_symmetries(mf.mol, integrals, reference, molecule)


def _of_mean_field(mf: Any, frozen: int | str) -> Contents:
    """The Hamiltonian with a mean field's own electrons, one-body and two-body integrals."""
    overlap = mf.get_ovlp()
    orbitals, filled, order = audit.occupied_orbitals(mf)
    orbitals = _orthonormal(orbitals, overlap)
    counts = [u.shape[1] for u in filled]
    wanted = min(elements.chemcore(mf.mol), *counts) if frozen == "auto" else frozen
    n_core = check_frozen(wanted, counts)
    core, active = orbitals[:, order[:n_core]], orbitals[:, sorted(order[n_core:])]
    size = active.shape[1]
    require_memory_for(size)
    if orbitals.shape[1] < len(orbitals):
        warn(
            f"Only {orbitals.shape[1]} orbitals of {len(orbitals)} basis functions are used, as "
            "for a linearly dependent basis."
        )

    eri = audit.own_interaction(mf)
    constant = float(mf.energy_nuc())
    hcore = np.broadcast_to(mf.get_hcore(), (2, *overlap.shape))
    if n_core:
        density = np.array([core @ core.T] * 2)
        field = audit.mean_fields(mf, eri, density)
        constant += float((density * (hcore + field / 2)).sum())
        hcore = hcore + field
    source = mf.mol if eri is None else eri
    packed = ao2mo.restore(4, ao2mo.full(source, active, max_memory=1000), size)
    one_body = tuple(torch.from_numpy(active.T @ (h + h.T) @ active / 2) for h in hcore)
    space = OrbitalSpace(core, active, external=active[:, :0])
    occupied = _projected(filled, space, overlap)
    integrals = Integrals(constant, one_body, store_two_body([packed], size), densities(occupied))
    del packed
    audit.compare_energies(mf, eri, audit.own_energy(mf, eri, integrals, core, active))
    return _completed(mf, integrals, canonical(integrals, occupied), space)


def read_pyscf(source: Any, frozen: int | str, active: Active | None) -> Contents:
    """Read a mean field or an active space, with the arguments of `Hamiltonian.from_pyscf`."""
    if isinstance(source, mcscf.casci.CASBase):
        if active is not None:
            raise InputError(f"This object has its own active space. Leave out {option('active')}.")
        return _of_active_space(source, frozen)
    audit.check_solved(source)
    if active is None:
        return _of_mean_field(source, frozen)
    return _of_chosen_space(source, active, frozen)
