"""One rotation of the core, active and external orbitals, by PySCF's augmented Hessian method.

The densities of the active space stay fixed within it.
"""

from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from pyscf.mcscf.mc1step import CASSCF

from nosd_torch.system.hamiltonian.basis_integrals import BasisIntegrals
from nosd_torch.system.hamiltonian.full_basis import (
    Densities,
    generalised_fock,
    space_operations,
    with_orbitals,
)
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian, molecule_of
from nosd_torch.system.orbitals.operations import eigenorbitals
from nosd_torch.system.types import Array

_LARGEST_ANGLES = (0.1, 0.02, 0.004)  # of one inner step; the next is tried if the energy rises
_KEYFRAMES = 2  # PySCF computes the gradient anew at each, and takes four inner steps between
_PROBE = 1e-4  # the length of the rotation in a finite difference of gradients
_LEAST_CURVATURE = 0.2  # hartree, for each electron by which two occupations differ
_ROUNDING = 1e-9


class _FittedCASSCF(CASSCF):
    """PySCF's orbital step, with the Hessian from finite differences of the gradient.

    PySCF's own Hessian needs all integrals with two active indices. With density fitting, building
    those costs as much as twenty gradients, and for a large molecule takes gigabytes.
    """

    basis: BasisIntegrals

    def ao2mo(self, mo_coeff: Any = None) -> None:
        return None

    def gen_g_hop(
        self, mo: Array, _: Any, one: Array, two: Array, eris: Any
    ) -> tuple[Array, Callable[..., Array], Callable[[Array], Array], Array]:
        """The gradient, it at a rotation, the Hessian's action, and its approximate diagonal."""
        densities = Densities(one, two)
        fock, mean = generalised_fock(self.basis, mo, self.ncore, densities)
        gradient = self.pack_uniq_var(fock - fock.T)

        def gradient_at(rotation: Array, _: Any = None) -> Array:
            there = generalised_fock(self.basis, mo @ rotation, self.ncore, densities)[0]
            return np.asarray(self.pack_uniq_var(there - there.T))

        def hessian_times(x: Array) -> Array:
            length = _PROBE / float(np.linalg.norm(x))
            return (
                np.asarray(gradient_at(self.update_rotate_matrix(length * x)) - gradient) / length
            )

        occupations = np.zeros(len(fock))
        occupations[: self.ncore + self.ncas] = [2] * self.ncore + [*one.diagonal()]
        half = np.outer(mean.diagonal(), occupations) - fock.diagonal()
        least = _LEAST_CURVATURE * abs(occupations[:, None] - occupations) + _ROUNDING
        diagonal = self.pack_uniq_var(np.maximum(half + half.T, least))
        return gradient, gradient_at, hessian_times, diagonal


class Rotation(NamedTuple):
    """The Hamiltonian over the new orbitals, the energy gained, and the gradient before that."""

    ham: Hamiltonian
    gain: float
    gradient_norm: float


def rotate_orbitals(ham: Hamiltonian, densities: Densities, tolerance: float) -> Rotation:
    """Lower the energy of fixed densities. Irreps are not mixed, and states keep their form.

    The inner steps end early where the gradient promises a gain below `tolerance`.
    """
    molecule = molecule_of(ham, "CASSCF")
    basis = BasisIntegrals.of(molecule)
    space = molecule.orbitals
    n_core, size = space.core.shape[1], ham.n_orbitals
    overlap = basis.mf.get_ovlp()
    symmetry = space_operations(molecule), overlap
    # The diagonal of the Hessian guides the steps best in canonical and in natural orbitals.
    occupied = np.hstack([space.core, space.active])
    fock = basis.mf.get_hcore() + basis.active_field(
        occupied, scipy.linalg.block_diag(2 * np.eye(n_core), densities.one)
    )
    dual = overlap @ space.active
    blocks = [
        eigenorbitals(fock, space.core, *symmetry),
        eigenorbitals(-dual @ densities.one @ dual.T, space.active, *symmetry),
        eigenorbitals(fock, space.external, *symmetry),
    ]
    orbitals = np.hstack([x.orbitals for x in blocks])
    # Made exactly orthogonal, or each rotation would triple the orbitals' rounding error.
    to_natural = scipy.linalg.polar(dual.T @ blocks[1].orbitals)[0]
    natural = densities.rotated(to_natural)

    mc = (_FittedCASSCF if basis.is_fitted else CASSCF)(basis.mf, size, ham.n_electrons, n_core)
    mc.basis = basis
    mc.mo_coeff = orbitals
    mc.extrasym = np.concatenate([x.irreps for x in blocks])
    mc.fcisolver = SimpleNamespace(make_rdm12=lambda *_: natural)
    if not mc.pack_uniq_var(np.eye(orbitals.shape[1])).size:
        return Rotation(ham, 0.0, 0.0)
    eris = mc.ao2mo(orbitals)
    fixed = (lambda: None), (lambda: natural.one), (lambda: natural.two)
    n_keyframes = 1 if basis.is_fitted else _KEYFRAMES  # there, each inner step costs a gradient
    before = densities.energy(ham)
    for angle in _LARGEST_ANGLES:
        steps = mc.rotate_orb_cc(orbitals, *fixed, eris, None, tolerance**0.5 / 10, angle, 0)
        keyframes = [(u, g) for _, (u, g, *_) in zip(range(n_keyframes), steps, strict=False)]
        blocks_after = np.split(orbitals @ keyframes[-1][0], [n_core, n_core + size], axis=1)
        core, active, external = map(np.ascontiguousarray, blocks_after)
        moved = replace(space, core=core, active=active @ to_natural.T, external=external)
        rotated = with_orbitals(ham, moved)
        gain = before - densities.energy(rotated)
        gradient_norm = 2 * float(np.linalg.norm(keyframes[0][1]))
        if gain > -_ROUNDING:
            return Rotation(rotated, max(gain, 0.0), gradient_norm)
    return Rotation(ham, 0.0, gradient_norm)
