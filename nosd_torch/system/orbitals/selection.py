"""Divide a mean field's orbitals into core, active and external ones, as a request says."""

import logging
from typing import Any, NamedTuple

import numpy as np
from pyscf import lib, scf

from nosd_torch.errors import InputError, option, warn
from nosd_torch.system.orbitals.labels import AtomicOrbitals, by_projection
from nosd_torch.system.orbitals.molden import MoldenOrbitals
from nosd_torch.system.orbitals.natural import OccupationRule, natural_orbitals
from nosd_torch.system.orbitals.request import Carried, Counts, Request, molden_file, read_request
from nosd_torch.system.types import Array

logger = logging.getLogger(__name__)

_DEGENERATE = 1e-5  # for levels in hartree, and for weights
_LEAST_WEIGHT = 0.2  # in the named atomic orbitals; the threshold that AVAS has by default
_LEAST_LIKENESS = 0.5  # the squared overlap below which an active orbital has not been followed
_LINEAR_DEPENDENCE = 1e-8


class Selection(NamedTuple):
    """Orthonormal orbitals (AOs, n) in the order core, active, external, and their origin."""

    orbitals: Array
    n_core: int
    n_active: int
    origin: str

    def blocks(self) -> list[Array]:
        """The core, the active and the external orbitals."""
        return np.split(self.orbitals, [self.n_core, self.n_core + self.n_active], axis=1)


def overlap_power(overlap: Array, power: float) -> Array:
    """A power of an overlap matrix. With 1/2, it maps coefficients to Löwdin's atomic orbitals."""
    values, vectors = np.linalg.eigh(overlap)
    return np.asarray(vectors * values.clip(min=_LINEAR_DEPENDENCE) ** power @ vectors.T)


def _restricted(mf: Any) -> Any:
    """A Hartree-Fock object with the mean field's orbitals, or its majority spin's, as filled."""
    orbitals, levels, occupations = map(np.asarray, (mf.mo_coeff, mf.mo_energy, mf.mo_occ))
    has_other_levels = orbitals.ndim == 3 or hasattr(mf, "xc")
    if orbitals.ndim == 3:
        spin = int(mf.mol.spin < 0)
        orbitals, levels, occupations = orbitals[spin], levels[spin], occupations[spin]
    mol = mf.mol.copy()
    mol.symmetry = False
    mol.verbose = 0
    mol.spin = abs(mol.spin)
    plain = (scf.rohf.ROHF if mol.spin else scf.hf.RHF)(mol)
    if getattr(mf, "with_df", None) is not None:
        plain = plain.density_fit(with_df=mf.with_df)
    order = np.argsort(-occupations, kind="stable")
    plain.get_hcore = lambda *_: mf.get_hcore()
    plain.mo_coeff = orbitals[:, order]
    plain.mo_energy = levels[order]
    plain.mo_occ = np.sum([np.arange(len(order)) < n for n in mol.nelec], axis=0, dtype=float)
    plain._eri = mf._eri
    plain.e_tot = mf.e_tot
    if mol.spin:  # MP2 needs the levels of each spin
        fock = plain.get_fock()
        up, down = ((x @ plain.mo_coeff * plain.mo_coeff).sum(0) for x in (fock.focka, fock.fockb))
        plain.mo_energy = lib.tag_array(plain.mo_energy, mo_ea=up, mo_eb=down)
    elif has_other_levels:  # and those of Hartree-Fock
        plain.mo_energy = (plain.get_fock() @ plain.mo_coeff * plain.mo_coeff).sum(0)
    return plain


def _cut(mf: Any, request: Counts, orbitals: Array, levels: Array, origin: str) -> Selection:
    """So many of these orbitals around the Fermi level. Equal `levels` mark a degenerate shell."""
    n_core = request.checked_core(mf.mol, len(levels))
    for edge in (n_core, n_core + request.orbitals):
        if 0 < edge < len(levels) and abs(levels[edge] - levels[edge - 1]) < _DEGENERATE:
            warn(
                f"The active space divides a degenerate shell, between the orbitals {edge} and "
                f"{edge + 1}, and so breaks the molecule's symmetry. Take the whole shell or none."
            )
    return Selection(orbitals, n_core, request.orbitals, origin)


def _by_labels(mf: Any, request: AtomicOrbitals) -> Selection:
    labels = ", ".join(request.labels)
    orbitals, weights = by_projection(mf, request)
    n_closed, n_filled = sorted(mf.mol.nelec)
    n_unlike = int(np.sum(weights[:n_closed] < _LEAST_WEIGHT))
    above_threshold = mf.mol.nelectron - 2 * n_unlike, int(np.sum(weights >= _LEAST_WEIGHT))
    counts = Counts(*request.counts or above_threshold)
    if not counts.electrons:
        raise InputError(
            f"No occupied orbital has much of {labels}, so the active space would hold no "
            f"electron. Add the label of an occupied shell to {option('active')}."
        )
    n_core = counts.checked_core(mf.mol, len(weights))
    if weights[n_core : n_core + counts.orbitals].min() < _DEGENERATE:
        raise InputError(
            f"Only {np.sum(weights[:n_filled] >= _DEGENERATE)} occupied and "
            f"{np.sum(weights[n_filled:] >= _DEGENERATE)} empty orbitals have any part of "
            f"{labels}. Ask {option('active')} for fewer, or add a label."
        )
    # Stand-ins for energies: closed shells below -1, open shells at 0, and empty orbitals above 1.
    levels = np.where(np.arange(len(weights)) < n_closed, weights - 2, 2 - weights)
    levels[n_closed:n_filled] = 0
    return _cut(mf, counts, orbitals, levels, f"the projection on {labels} (AVAS)")


def _by_occupations(mf: Any, point_charges: Array, *, warns: bool) -> Selection:
    rule = OccupationRule()
    occupations, orbitals = natural_orbitals(mf, point_charges)
    cut = rule.cut(occupations, mf.mol.nelec)
    chosen = occupations[cut.n_core : cut.n_core + cut.n_active]
    logger.info("MP2's occupations of the active orbitals: %s.", chosen.round(3).tolist())
    if warns and rule.is_in_doubt(cut):
        warn(
            f"An occupation lies at the edge of the active space: an orbital outside it is "
            f"{cut.largest_outside:.3f} away from 0 or 2, and one inside it only "
            f"{cut.least_inside:.3f}. Look at the orbitals, and compare a larger space."
        )
    origin = f"MP2's natural orbitals with occupations from {chosen[0]:.3f} to {chosen[-1]:.3f}"
    return Selection(orbitals, cut.n_core, cut.n_active, origin)


def _completed(mf: Any, core: Array, active: Array, origin: str) -> Selection:
    """Make given orbitals orthonormal, the core first, and add the rest of the mean field's."""
    basis = mf.mo_coeff
    core, active = (basis.T @ mf.get_ovlp() @ x for x in (core, active))
    core = core @ overlap_power(core.T @ core, -0.5)
    active = active - core @ (core.T @ active)
    inner = np.hstack([core, active @ overlap_power(active.T @ active, -0.5)])
    external = np.linalg.svd(inner)[0][:, inner.shape[1] :]
    return Selection(basis @ np.hstack([inner, external]), core.shape[1], active.shape[1], origin)


def _followed(mf: Any, request: Carried, point_charges: Array) -> Selection:
    """The space that is most like the one of the geometry before, and has its sizes."""
    overlap = mf.get_ovlp()
    core, active = (overlap_power(overlap, -0.5) @ x for x in (request.core, request.active))
    n_core, n_active = core.shape[1], active.shape[1]
    if request.is_optimised or molden_file(request):
        return _completed(mf, core, active, "the orbitals of the geometry before")
    rule = read_request(request.rule, mf.mol)
    orbitals = _selected(mf, rule, point_charges, warns=False).orbitals
    likeness = np.square(active.T @ overlap @ orbitals).sum(0)
    n_closed, n_filled = sorted(mf.mol.nelec)
    closed = np.argsort(likeness[:n_closed], kind="stable")
    empty = n_filled + np.argsort(-likeness[n_filled:], kind="stable")
    order = [*closed, *range(n_closed, n_filled), *empty]
    chosen = sorted(order[n_core : n_core + n_active])
    if likeness[chosen].min() < _LEAST_LIKENESS:
        warn(
            "An active orbital has changed beyond recognition since the geometry before. Take "
            f"smaller steps, or add {option('casscf', True)}, whose orbitals move smoothly."
        )
    order = [*sorted(order[:n_core]), *chosen, *sorted(order[n_core + n_active :])]
    origin = "the orbitals that are most like those of the geometry before"
    return Selection(orbitals[:, order], n_core, n_active, origin)


def _selected(mf: Any, request: Request, point_charges: Array, *, warns: bool) -> Selection:
    match request:
        case "auto":
            return _by_occupations(mf, point_charges, warns=warns)
        case Counts():
            origin = "the mean field's orbitals around the Fermi level"
            return _cut(mf, request, mf.mo_coeff, mf.mo_energy, origin)
        case AtomicOrbitals():
            return _by_labels(mf, request)
        case MoldenOrbitals():
            return _completed(mf, request.core, request.active, f"the file {request.name}")
        case Carried():
            return _followed(mf, request, point_charges)


def select(mf: Any, request: Request, point_charges: Array) -> Selection:
    """Choose the active orbitals of a converged mean field. `point_charges` has shape (n, 4)."""
    found = _selected(_restricted(mf), request, point_charges, warns=True)
    electrons = mf.mol.nelectron - 2 * found.n_core
    Counts(electrons, found.n_active).checked_core(mf.mol, found.orbitals.shape[1])
    logger.info("Active space: %de in %d orbitals, from %s.", electrons, *found[2:])
    return found
