"""The forces on the nuclei, from a state's densities and PySCF's derivative integrals.

A converged sum is stationary under rotations within its own orbitals. So the gradient needs only
its densities, and the response of any core and external orbitals that were not optimised for it.
Those of Hartree-Fock respond through one linear system, the Z-vector of Handy and Schaefer.
"""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from pyscf import mcscf, scf
from scipy.sparse.linalg import LinearOperator, gmres

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import InputError, option, warn
from nosd_torch.observables.densities import mean_densities
from nosd_torch.observables.energy import cancellation, gradient_norm
from nosd_torch.observables.evaluator import evaluator
from nosd_torch.observables.holes import with_fewer_particles
from nosd_torch.observables.operators import norm_square
from nosd_torch.system.hamiltonian.basis_integrals import BasisIntegrals
from nosd_torch.system.hamiltonian.full_basis import Densities, checked_integrals, generalised_fock
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian, molecule_of
from nosd_torch.system.hamiltonian.molecule import Molecule
from nosd_torch.system.meanfield.fitting import with_density_fitting
from nosd_torch.system.meanfield.scf import with_memory
from nosd_torch.system.types import Array

_SAME_INTEGRALS = 1e-8  # hartree
_IS_HARTREE_FOCK = 1e-4  # the largest element of the Fock matrix between two kinds of orbital
_IS_STATIONARY = 1e-4  # the largest element of the orbital gradient that gets no warning
_IS_OPTIMISED = 2e-3  # with a larger one, the orbitals are not those of CASSCF
_LEAST_GAP = 0.05  # hartree, in the preconditioner
_RESIDUAL = 1e-8
_CORE, _CLOSED, _OPEN, _EMPTY, _EXTERNAL = range(5)


def _plain_mean_field(ham: Hamiltonian, molecule: Molecule) -> Any:
    """A mean field whose integrals PySCF can differentiate, unless no state could give forces."""
    if not ham.spin_free:
        raise InputError("Forces need the same integrals for both spins. Use RHF or ROHF orbitals.")
    space = molecule.orbitals
    if sum(x.shape[1] for x in (space.core, space.active, space.external)) < len(space.active):
        raise InputError(
            "Forces are not available once linearly dependent functions have been dropped. Use a "
            "basis with fewer diffuse functions."
        )
    mol = molecule.build()
    mf = with_memory(scf.rohf.ROHF(mol))
    if molecule.uses_x2c:
        mf = mf.sfx2c1e()
    cause = None
    if len(molecule.point_charges):
        cause = "point charges"
    elif mol._pseudo:
        cause = "GTH pseudopotentials"
    elif mol.omega or np.abs(mf.get_hcore() - molecule.hcore).max() > _SAME_INTEGRALS:
        cause = "a field, range separation or another term of your own"
    if cause:
        raise InputError(f"Forces are not available with {cause}. Take finite differences instead.")
    if molecule.auxiliary_basis is not None:
        mf = with_density_fitting(mf, molecule.auxiliary_basis)
        mf.with_df = BasisIntegrals.of(molecule).mf.with_df
    mf.get_hcore = lambda *_: molecule.hcore
    mf._eri = BasisIntegrals.of(molecule).mf._eri
    return mf


def check_plan(ham: Hamiltonian, *, casscf: bool, n_roots: int) -> None:
    """Refuse a run whose orbitals will allow no forces, before it does any long work."""
    molecule = molecule_of(ham, "A force")
    mf = _plain_mean_field(ham, molecule)
    if casscf and n_roots > 1:
        raise InputError(
            "There are no forces for orbitals that several roots share. Leave out "
            f"{option('casscf')}, or reach the state by {option('irrep')} or {option('spin')}."
        )
    is_fixed = molecule.orbitals.origin and not casscf
    if is_fixed and not _HartreeFock(ham, molecule, mf).is_solved:
        raise _unsuitable_orbitals()


def _unsuitable_orbitals() -> InputError:
    return InputError(
        "Forces need inactive orbitals that are those of RHF or ROHF, or that CASSCF has "
        f"optimised for this state alone. Add {option('casscf', True)} with one root, or "
        f"give {option('active')} as numbers of electrons and orbitals."
    )


class _HartreeFock:
    """The reference determinant in the full basis, and the conditions that fix its orbitals.

    Orbitals are of five kinds, and Roothaan's Fock matrix vanishes between any two kinds. It is
    that of the down spin between closed and open shells, that of the up spin between open and empty
    ones, and their mean otherwise.
    """

    def __init__(self, ham: Hamiltonian, molecule: Molecule, mf: Any) -> None:
        self._mf = mf
        space = molecule.orbitals
        total = sum(u.numpy() @ u.numpy().T for u in ham.reference.occupied)
        occupations, natural = np.linalg.eigh(total)
        kinds = _EMPTY - occupations.round().astype(int)
        inactive = [_CORE] * space.core.shape[1], [_EXTERNAL] * space.external.shape[1]
        self.kinds = np.concatenate([inactive[0], kinds, inactive[1]])
        self.orbitals = np.hstack([space.core, space.active @ natural, space.external])
        self.filled = np.array([self.kinds <= _OPEN, self.kinds <= _CLOSED], dtype=float)
        self._densities = np.array([np.diag(x) for x in self.filled])
        mean = self._fock().mean(0)
        for members in (self.kinds == kind for kind in set(self.kinds)):
            self.orbitals[:, members] @= np.linalg.eigh(mean[np.ix_(members, members)])[1]
        self.fock = self._fock()
        self.pairs = self.kinds[:, None] > self.kinds
        differs = self.filled[:, :, None] != self.filled[:, None, :]
        self.weights = np.where(differs.any(0), differs / differs.sum(0).clip(min=1), 0.5)

    def _field(self, densities: Array) -> Array:
        """J - K for each spin of densities (2, n, n) over the orbitals."""
        coulomb, exchange = self._mf.get_jk(dm=self.orbitals @ densities @ self.orbitals.T)
        return np.asarray(self.orbitals.T @ (coulomb.sum(0) - exchange) @ self.orbitals)

    def _fock(self) -> Array:
        return self.orbitals.T @ self._mf.get_hcore() @ self.orbitals + self._field(self._densities)

    @property
    def is_solved(self) -> bool:
        """Whether the orbitals meet the conditions."""
        roothaan = (self.weights * self.fock).sum(0)
        return bool(np.abs(roothaan[self.pairs]).max(initial=0) < _IS_HARTREE_FOCK)

    def _multipliers(self, vector: Array) -> Array:
        """Z (2, n, n), such that the conditions enter the Lagrangian as the trace of Z F."""
        matrix = np.zeros(self.pairs.shape)
        matrix[self.pairs] = vector
        return np.asarray(self.weights * (matrix + matrix.T))

    def _generalised_fock(self, multipliers: Array) -> Array:
        by_spin = self.fock @ multipliers + self._field(multipliers) * self.filled[:, None]
        return np.asarray(by_spin.sum(0))

    def _solve(self, fock: Array) -> Array:
        """The multipliers that make the Lagrangian stationary, given the generalised Fock."""
        levels = self.fock.diagonal(axis1=1, axis2=2)
        gaps = (self.weights * (levels[:, :, None] - levels[:, None])).sum(0)[self.pairs]
        gaps = np.copysign(abs(gaps).clip(min=_LEAST_GAP), gaps)

        def apply(vector: Array) -> Array:
            response = self._generalised_fock(self._multipliers(vector / gaps))
            return np.asarray((response - response.T)[self.pairs])

        operator = LinearOperator((len(gaps),) * 2, apply, dtype=float)
        target = (fock.T - fock)[self.pairs]
        solution = gmres(operator, target, rtol=0, atol=_RESIDUAL, restart=150, maxiter=2)[0]
        if np.abs(apply(solution) - target).max() > _IS_STATIONARY / 10:
            raise InputError(
                "The force is not defined, as the active space divides a degenerate shell or the "
                f"mean field is unstable. Change {option('active')}, or add "
                f"{option('casscf', True)}."
            )
        return self._multipliers(solution / gaps)

    def response(self, fock: Array) -> Array:
        """What the orbitals' response adds to the gradient, (atoms, 3)."""
        multipliers = self._solve(fock)
        own = self._generalised_fock(multipliers)
        mol = self._mf.mol
        gradients = self._mf.to_uhf().nuc_grad_method()
        z, density, weighted = (
            self.orbitals @ x @ self.orbitals.T
            for x in (multipliers, self._densities, (own + own.T) / 2)
        )
        by_function = -2 * np.einsum("xpq,pq->px", gradients.get_ovlp(mol), weighted)
        hcore_derivative = gradients.hcore_generator(mol)
        total = np.array([np.tensordot(hcore_derivative(k), z.sum(0)) for k in range(mol.natm)])
        for sign in (1, -1):  # the interaction is quadratic, so this difference is exact
            field = gradients.get_veff(mol, density + sign * z)
            by_function += sign * np.einsum("sxpq,spq->px", field, density + sign * z)
            total += sign * getattr(field, "aux", 0) / 2
        return total + [by_function[start:stop].sum(0) for *_, start, stop in mol.aoslice_by_atom()]


def _at_fixed_orbitals(mf: Any, ham: Hamiltonian, orbitals: Array, densities: Densities) -> Array:
    """The gradient for orbitals that follow their atoms and stay orthonormal, by PySCF."""
    mc = mcscf.CASSCF(mf, ham.n_orbitals, ham.n_electrons)
    mc.mo_coeff = orbitals
    mc.fcisolver = SimpleNamespace(make_rdm12=lambda *_: densities)
    mc._tag_gfock_ov_nonzero = True  # otherwise PySCF takes the orbital gradient for zero
    gradients = mc.nuc_grad_method()
    return np.asarray(gradients.grad_elec(ci=()) + gradients.grad_nuc())


def weighted_forces(
    terms: Sequence[tuple[float, SlaterSum]], ham: Hamiltonian
) -> tuple[Array, float]:
    """The forces (atoms, 3) of a stationary sum of states' energies, whose weights add up to one.

    The second result is that sum's largest slope by a rotation that the states should follow.
    """
    molecule = molecule_of(ham, "A force")
    mf = _plain_mean_field(ham, molecule)
    basis = checked_integrals(ham, "A force")
    space = molecule.orbitals
    orbitals = np.hstack([space.core, space.active, space.external])
    n_core = space.core.shape[1]
    weights, each = [w for w, _ in terms], [mean_densities([psi]) for _, psi in terms]
    densities = Densities(*(np.average(x, 0, weights) for x in zip(*each, strict=True)))
    # Term by term, since the field of a density takes no negative occupations.
    fock = np.average([generalised_fock(basis, orbitals, n_core, x)[0] for x in each], 0, weights)
    slopes = abs(fock - fock.T)
    active = slice(n_core, n_core + ham.n_orbitals)
    gradient = _at_fixed_orbitals(mf, ham, orbitals, densities)
    if ham.n_orbitals < len(fock):
        reference = _HartreeFock(ham, molecule, mf)
        if reference.is_solved:
            change = orbitals.T @ mf.get_ovlp() @ reference.orbitals
            outer = fock.copy()
            outer[active, active] = 0  # the state itself follows rotations within the active space
            gradient += reference.response(change.T @ outer @ change)
            slopes = slopes[active, active]
        elif slopes.max() > _IS_OPTIMISED:
            raise _unsuitable_orbitals()
    return -gradient, float(slopes.max())


@torch.no_grad()
def forces(psi: SlaterSum, ham: Hamiltonian) -> Array:
    r"""The forces on the nuclei: minus the analytic gradient of the variational energy.

    $$\mathbf F_A = -\partial E / \partial \mathbf R_A$$

    The Hamiltonian may have core potentials, X2C, a frozen core, or an active space. Its inactive
    orbitals must be those of RHF or ROHF, or have been optimised for this state by CASSCF. The
    error is of first order in the state's remaining gradient, so solve with `forces=True`, which
    converges on that gradient. A state that is not stationary gets a warning. One root of several
    is stationary only as far as they are exact; `Calculator(root=K)` gives its true forces. There
    is no gradient of the estimate or of NEVPT2.

    Args:
        psi: The converged state.
        ham: Its Hamiltonian, which must come from a molecule.

    Returns:
        An array (atoms, 3), in hartree per bohr.

    Examples:
        >>> found = nosd.solve(ham, 3, forces=True)
        >>> nosd.forces(found.state, ham)[:, 2].round(3)
        array([-0.004,  0.004])
    """
    work, work_ham = with_fewer_particles(psi, ham)
    prepared = evaluator(work, work_ham)
    coeffs, dets = prepared.read(work)
    # The price on cancellation leaves a converged state a gradient that grows with it.
    norm = gradient_norm(coeffs, prepared.response(coeffs, dets))
    norm /= max(1.0, cancellation(coeffs, norm_square(work)))
    found, slope = weighted_forces([(1.0, psi)], ham)
    if (error := max(norm, slope)) > _IS_STATIONARY:
        warn(
            f"The state is not stationary, so the forces may be off by {error:.0e} hartree per "
            f"bohr or more. Solve or resume with {option('forces', True)}. For a higher root, "
            "`nosd relax` and the calculator include the response of the lower roots."
        )
    return found
