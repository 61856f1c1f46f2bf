"""One rotation of the core, active and external orbitals, at fixed densities of the active space.

The orbitals C become C exp(K), and the antisymmetric K comes from a few steps of L-BFGS. A step
costs one generalised Fock matrix, and needs no integrals with two inactive indices. Angles and
gradients are the occupied columns (n, o) of the lower half of K, for n orbitals in all.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.optimize import LbfgsInvHessProduct

from nosd_torch.system.hamiltonian.basis_integrals import BasisIntegrals
from nosd_torch.system.hamiltonian.full_basis import (
    Densities,
    generalised_fock,
    space_operations,
    with_orbitals,
)
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian, molecule_of
from nosd_torch.system.orbitals.labels import OF_THE_METAL, valence_shells
from nosd_torch.system.orbitals.operations import all_operations, eigenorbitals
from nosd_torch.system.types import Array

_MOST_STEPS = 8
_ENOUGH = 0.03  # the steps end once one gains less than this share of what all have gained
_HISTORY = 40
_LONGEST = 0.5  # the norm of one step's angles
_LEAST_CURVATURE = 0.4  # hartree, for each electron by which two occupations differ
_SHIFT = 2e-3  # hartree; it is added to the curvature, which vanishes between equal occupations
_QUADRATIC = 3e-3  # hartree; after a smaller gain, the energy counts as quadratic in the angles
_ROUNDING = 1e-9  # hartree; a smaller change of the energy is taken from the gradients
_NEARLY = 0.1  # the largest distance from 2 or 0 of the occupation of a full or an empty orbital
_DIVIDED = 0.5  # the weight that a symmetry operation carries out of half of a degenerate shell


@dataclass
class Curvature:
    """What earlier rotations have shown of the Hessian, which changes little with the densities.

    Attributes:
        orbitals: Those (AOs, n) to which the rest refers.
        pairs: Each step with its change of the gradient at fixed densities, the oldest first.
        last: The angles of the whole last rotation, and the gradient before it.
    """

    orbitals: Array | None = None
    pairs: list[tuple[Array, Array]] = field(default_factory=list)
    last: tuple[Array, Array] | None = None

    def refer_to(self, orbitals: Array, overlap: Array) -> None:
        """Follow a mixing among the core, among the active and among the external orbitals."""
        if self.orbitals is not None and self.last is not None:
            mixing = self.orbitals.T @ overlap @ orbitals
            size = self.last[0].shape[1]
            left, right = mixing.T, mixing[:size, :size]
            *self.pairs, self.last = (
                (left @ x @ right, left @ y @ right) for x, y in [*self.pairs, self.last]
            )

    def step(self, gradient: Array, diagonal: Array) -> Array:
        """The step of L-BFGS, from a guess at the Hessian's diagonal."""
        scale = diagonal.ravel() ** -0.5
        steps, changes = np.reshape(self.pairs, (-1, 2, len(scale))).swapaxes(0, 1)
        inverse = LbfgsInvHessProduct(steps / scale, changes * scale)
        return np.reshape(-scale * inverse.matvec(scale * gradient.ravel()), gradient.shape)

    def momentum(self, gradient: Array, angles: Array) -> Array:
        """The part of the last rotation to take once more, after `angles` from this `gradient`.

        The states follow the orbitals, so the energy curves less than that of fixed densities.
        Between two rotations they have followed, and the change of the gradient shows how much.
        """
        if self.last is None:
            return 0 * angles
        before, change = self.last[0], gradient - self.last[1]
        fall = -float(np.vdot(gradient, before) + np.vdot(angles, change))
        share = fall / max(float(np.vdot(before, change)), fall) if fall > 0 else 0.0
        return _shortened(share * before, _LONGEST)


class Rotation(NamedTuple):
    """The Hamiltonian over the new orbitals, the energy gained, and the gradient before that."""

    ham: Hamiltonian
    gain: float
    gradient_norm: float


class _Point(NamedTuple):
    """Orbitals (AOs, n) with the electronic energy of the densities, and its gradient."""

    orbitals: Array
    energy: float
    gradient: Array


def _shortened(angles: Array, longest: float) -> Array:
    return angles * (longest / max(longest, float(np.linalg.norm(angles))))


def _rotated(orbitals: Array, angles: Array) -> Array:
    lower = np.pad(angles, ((0, 0), (0, len(angles) - angles.shape[1])))
    return np.asarray(orbitals @ scipy.linalg.expm(lower - lower.T))


class _Landscape:
    """The energy of fixed densities, around canonical inactive and natural active orbitals.

    In those, the diagonal of the Hessian guides the steps best.
    """

    def __init__(self, ham: Hamiltonian, densities: Densities) -> None:
        molecule = molecule_of(ham, "CASSCF")
        space = molecule.orbitals
        self.basis = BasisIntegrals.of(molecule)
        self.overlap = self.basis.mf.get_ovlp()
        self.n_core = n_core = space.core.shape[1]
        n_occupied = n_core + ham.n_orbitals
        given = np.hstack([space.core, space.active, space.external])
        fock, mean = generalised_fock(self.basis, given, n_core, densities)
        dual = self.overlap @ given
        active = dual[:, n_core:n_occupied]
        levels, symmetry = dual @ mean @ dual.T, (space_operations(molecule), self.overlap)
        blocks = [
            eigenorbitals(levels, space.core, *symmetry),
            eigenorbitals(-active @ densities.one @ active.T, space.active, *symmetry),
            eigenorbitals(levels, space.external, *symmetry),
        ]
        kinds = np.repeat(range(3), [len(x.irreps) for x in blocks])
        irreps = np.concatenate([x.irreps for x in blocks])
        self._is_free = ((kinds[:, None] > kinds) & (irreps[:, None] == irreps))[:, :n_occupied]
        mixing = (kinds[:, None] == kinds) * (dual.T @ np.hstack([x.orbitals for x in blocks]))
        # Made exactly orthogonal, or each rotation would triple the orbitals' rounding error.
        mixing = scipy.linalg.polar(mixing)[0]
        self.to_natural = mixing[n_core:n_occupied, n_core:n_occupied]
        self._densities = densities.rotated(self.to_natural)
        self._density = scipy.linalg.block_diag(2 * np.eye(n_core), self._densities.one)
        fock, mean = mixing.T @ fock @ mixing, mixing.T @ mean @ mixing
        self.start = self._point(given @ mixing, fock)
        occupations = np.pad(self._density.diagonal(), (0, len(fock) - n_occupied))
        half = 2 * (np.outer(mean.diagonal(), occupations) - fock.diagonal())
        least = _LEAST_CURVATURE * abs(occupations[:, None] - occupations)
        self._diagonal = np.maximum(half + half.T, least)[:, :n_occupied] + _SHIFT

    def _point(self, orbitals: Array, fock: Array) -> _Point:
        """The energy is half the sum of the one-body energy and the trace of F."""
        size = len(self._density)
        one_body = orbitals[:, :size].T @ self.basis.mf.get_hcore() @ orbitals[:, :size]
        energy = float(np.vdot(one_body, self._density) + fock.trace()) / 2
        return _Point(orbitals, energy, 2 * self._is_free * (fock - fock.T)[:, :size])

    def descend(self, memory: Curvature, tolerance: float) -> tuple[Array, float]:
        """The orbitals after a few steps, and what those have gained."""
        here, angles = self.start, 0 * self.start.gradient
        total, stretch, longest = 0.0, 1.0, _LONGEST
        memory.refer_to(here.orbitals, self.overlap)
        for _ in range(_MOST_STEPS if here.gradient.any() else 0):
            step = stretch * self._is_free * memory.step(here.gradient, self._diagonal)
            step = _shortened(step, longest)
            moved = _rotated(here.orbitals, step)
            fock = generalised_fock(self.basis, moved, self.n_core, self._densities)[0]
            there = self._point(moved, fock)
            gain, change = here.energy - there.energy, there.gradient - here.gradient
            if abs(gain) < _ROUNDING:
                gain = -float(np.vdot(step, here.gradient + change / 2))
            if is_convex := np.vdot(step, change) > 0:
                memory.pairs = [*memory.pairs[1 - _HISTORY :], (step, change)]
            stretch = 1.0 if is_convex else 4 * stretch  # from a saddle, the way down is long
            if gain <= 0:
                longest = float(np.linalg.norm(step)) / 2
                continue
            here, angles, total = there, angles + step, total + gain
            if is_convex and gain < _ENOUGH * max(total, tolerance):
                break
        is_quadratic = 0 < total < _QUADRATIC
        further = is_quadratic * self._is_free * memory.momentum(self.start.gradient, angles)
        memory.orbitals = _rotated(here.orbitals, further)
        memory.last = angles + further, self.start.gradient
        return memory.orbitals, total


def rotate_orbitals(
    ham: Hamiltonian, densities: Densities, tolerance: float, memory: Curvature | None = None
) -> Rotation:
    """Lower the energy of fixed densities. Irreps are not mixed, and states keep their form.

    The steps end early where they gain far less than `tolerance`. They use and add to `memory`.
    """
    landscape = _Landscape(ham, densities)
    orbitals, gain = landscape.descend(memory or Curvature(), tolerance)
    if gain:
        blocks = np.split(orbitals, [landscape.n_core, landscape.n_core + ham.n_orbitals], axis=1)
        core, active, external = map(np.ascontiguousarray, blocks)
        space = molecule_of(ham, "CASSCF").orbitals
        active = active @ landscape.to_natural.T
        ham = with_orbitals(ham, replace(space, core=core, active=active, external=external))
    return Rotation(ham, gain, float(np.linalg.norm(landscape.start.gradient)))


def with_second_shell(ham: Hamiltonian, density: Array) -> Hamiltonian | None:
    """Exchange empty d orbitals for the second shell of full ones, by a state's density (m, m).

    Either can correlate a pair of d electrons, and no small rotation leads from one minimum to the
    other. Returns None if no exchange keeps the irreps and the degenerate shells.
    """
    molecule = molecule_of(ham, "CASSCF")
    mol, space = molecule.build(), molecule.orbitals
    first, second = (valence_shells(mol, "d", above=k).overlaps for k in (0, 1))
    overlap = mol.intor_symmetric("int1e_ovlp")
    symmetry, dual = (space_operations(molecule), overlap), overlap @ space.active
    occupations, natural, _ = eigenorbitals(dual @ density @ dual.T, space.active, *symmetry)
    sides = natural[:, occupations > 2 - _NEARLY], natural[:, occupations < _NEARLY]
    full, empty = (eigenorbitals(-first @ first.T, x, *symmetry) for x in sides)
    reflection = np.eye(len(overlap))  # it exchanges each empty orbital with its partner
    for irrep in np.unique(empty.irreps):
        pairs = full.orbitals[:, (full.irreps == irrep) & (-full.values > OF_THE_METAL[0])]
        holes = empty.orbitals[:, (empty.irreps == irrep) & (-empty.values > OF_THE_METAL[1])]
        partners, shares, _ = np.linalg.svd(space.external.T @ second @ first.T @ pairs)
        count = min(holes.shape[1], int(np.sum(shares**2 > OF_THE_METAL[1])))
        normals = holes[:, :count] - space.external @ partners[:, :count]
        reflection -= normals @ normals.T @ overlap
    active, external = reflection @ space.active, reflection @ space.external
    if np.allclose(active, space.active) or any(
        np.square(active.T @ overlap @ x @ active).sum() + _DIVIDED
        < np.square(dual.T @ x @ space.active).sum()
        for x in all_operations(mol, molecule.point_charges)
    ):
        return None
    return with_orbitals(ham, replace(space, active=active, external=external))
