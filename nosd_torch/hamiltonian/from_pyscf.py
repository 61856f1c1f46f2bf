"""Integrals over the orbitals of a PySCF mean field."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from pyscf import ao2mo, scf
from pyscf.data import elements

from nosd_torch.errors import InputError, warn
from nosd_torch.hamiltonian.molecule import Molecule
from nosd_torch.hamiltonian.point_group import molecular_symmetries
from nosd_torch.hamiltonian.storage import store_two_body
from nosd_torch.hamiltonian.symmetry import Symmetries, labelled_symmetries
from nosd_torch.hamiltonian.transforms import check_frozen
from nosd_torch.kernels.integrals import Integrals
from nosd_torch.limits import require_memory_for
from nosd_torch.meanfield.reference import Reference, canonical, densities

Array = NDArray[np.float64]


def _check(mf: Any) -> None:
    if not isinstance(mf, scf.hf.SCF):
        raise InputError(
            f"Expected a PySCF mean field, such as scf.RHF(mol).run(), not {type(mf).__name__}."
        )
    if hasattr(mf.mol, "lattice_vectors"):
        raise InputError(
            "Periodic cells are not supported. Pass real integrals to Hamiltonian.from_arrays."
        )
    if mf.mo_coeff is None:
        raise InputError("The mean field has no orbitals yet. Call its run() or kernel() first.")
    if not isinstance(mf, scf.hf.RHF | scf.uhf.UHF) or np.iscomplexobj(mf.mo_coeff):
        raise InputError(
            "Spinor, generalised and complex orbitals are not supported. Pass an RHF, ROHF or "
            "UHF object."
        )
    if not mf.converged:
        warn(
            "The SCF has not converged. Energies stay variational, but the start may be poor and "
            "the symmetry sector wrong; with frozen orbitals the result depends on them."
        )
    if getattr(mf, "with_df", None) is not None:
        warn(
            "The mean field is density-fitted. Only its orbitals are used; the integrals are exact."
        )
    if getattr(mf, "with_solvent", None) is not None:
        warn(
            "The solvent model shapes the orbitals only. The Hamiltonian is that of the bare "
            "molecule."
        )


def _occupied(mf: Any) -> tuple[Array, list[Array], list[int]]:
    """The orbitals (the up ones for UHF), each spin's occupied ones, and the order of filling."""
    occupations = np.asarray(mf.mo_occ)
    if occupations.ndim == 2:
        sets, counts = mf.mo_coeff, occupations.sum(1).round().astype(int)
    else:
        total = round(float(occupations.sum()))
        counts = np.array([total + mf.mol.spin, total - mf.mol.spin]) // 2
        sets, occupations = [mf.mo_coeff] * 2, np.array([occupations] * 2)
        if counts.sum() != total or total != mf.mol.nelectron:
            raise InputError(
                "The occupations do not fit the molecule's charge and spin. Use ROHF or UHF for "
                "open shells."
            )
    orders = [np.argsort(-x, kind="stable") for x in occupations]
    filled = [np.asarray(c)[:, order[:n]] for c, order, n in zip(sets, orders, counts, strict=True)]
    return np.asarray(sets[0]), filled, orders[0].tolist()


def read_mean_field(
    mf: Any, frozen: int | str
) -> tuple[Integrals, Reference, Symmetries, Molecule | None]:
    """The parts of a Hamiltonian.

    The core Hamiltonian is the object's own, with ECP and X2C terms.
    """
    _check(mf)
    mol, overlap = mf.mol, mf.get_ovlp()
    orbitals, filled, order = _occupied(mf)
    counts = [u.shape[1] for u in filled]
    n_core = check_frozen(
        min(elements.chemcore(mol), *counts) if frozen == "auto" else frozen, counts
    )
    core, active = orbitals[:, order[:n_core]], orbitals[:, sorted(order[n_core:])]
    size = active.shape[1]
    require_memory_for(size)
    if np.abs(orbitals.T @ overlap @ orbitals - np.eye(orbitals.shape[1])).max() > 1e-7:
        raise InputError(
            "The orbitals are not orthonormal. If the basis is linearly dependent, run the SCF "
            "with scf.addons.remove_linear_dep_, or drop its most diffuse functions."
        )
    if orbitals.shape[1] < len(orbitals):
        warn(
            f"Only {orbitals.shape[1]} orbitals of {len(orbitals)} basis functions are used, as "
            "for a linearly dependent basis."
        )

    hcore, constant = np.asarray(mf.get_hcore()), float(mf.energy_nuc())
    hcore = np.broadcast_to(hcore, (2, *overlap.shape))
    is_model, bare = mol.natm == 0, hcore[0]
    if n_core:
        density = core @ core.T
        coulomb, exchange = (
            scf.hf.dot_eri_dm(mf._eri, density) if is_model else scf.hf.get_jk(mol, density)
        )
        field = 2 * coulomb - exchange
        constant += float((density * (hcore.sum(0) + field)).sum())
        hcore = hcore + field
    source = mol if mf._eri is None else mf._eri
    packed = ao2mo.restore(4, ao2mo.full(source, active, max_memory=1000), size)
    one_body = tuple(torch.from_numpy(active.T @ (h + h.T) @ active / 2) for h in hcore)
    occupied = tuple(
        torch.from_numpy(np.linalg.svd(active.T @ overlap @ u)[0][:, : u.shape[1] - n_core].copy())
        for u in filled
    )
    integrals = Integrals(constant, one_body, store_two_body([packed], size), densities(occupied))
    del packed
    reference = canonical(integrals, occupied)
    if is_model:
        return integrals, reference, labelled_symmetries(integrals, []), None
    return (
        integrals,
        reference,
        molecular_symmetries(mol, active, integrals),
        Molecule.from_pyscf(mol, active, core, bare),
    )
