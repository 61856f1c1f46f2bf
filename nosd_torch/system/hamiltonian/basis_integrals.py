"""Integrals over the whole basis, from PySCF: exact, or by density fitting.

A `Hamiltonian` holds the integrals of its active orbitals alone. Orbital optimisation, NEVPT2 and
AFQMC also need those with core and external orbitals, and take them from here, block by block.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from pyscf import ao2mo, lib, scf

from nosd_torch.kernels.integrals import Integrals
from nosd_torch.system.hamiltonian.molecule import Molecule
from nosd_torch.system.hamiltonian.storage import store_two_body
from nosd_torch.system.meanfield.fitting import fields, half_transformed, with_density_fitting
from nosd_torch.system.meanfield.scf import with_memory
from nosd_torch.system.types import Array

_MOST_KEPT = 32  # active orbitals; with more, the integrals with three of them take much memory


@dataclass(frozen=True, eq=False)
class BasisIntegrals:
    """A molecule's integrals, held by a plain Hartree-Fock object that is never run.

    Attributes:
        mf: That object. Its `get_hcore` and `energy_nuc` are the molecule's own, with any terms
            of X2C and point charges.
    """

    mf: Any
    _last: dict[str, tuple[Array, Array]] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, molecule: Molecule, source: Any = None) -> "BasisIntegrals":
        """The integrals of a molecule. Those that the PySCF object `source` holds are shared.

        So are those of the molecule that it was made from by a change of its orbitals or its spin.
        """
        if kin := [held for other, held in _held.items() if other.hcore is molecule.hcore]:
            _held[molecule] = kin[0]
        else:
            mol = molecule.build()
            mf = with_memory(scf.rohf.ROHF(mol))
            if molecule.auxiliary_basis is not None:
                mf = with_density_fitting(mf, molecule.auxiliary_basis)
                mf.with_df = getattr(source, "with_df", mf.with_df)
            mf._eri = getattr(getattr(source, "_scf", source), "_eri", None)
            hcore = molecule.hcore
            constant = molecule.nuclear_repulsion()
            mf.get_hcore = lambda *_: hcore
            mf.energy_nuc = lambda: constant
            _held[molecule] = cls(mf)
        return _held[molecule]

    @property
    def is_fitted(self) -> bool:
        """Whether the two-electron integrals are density-fitted."""
        return getattr(self.mf, "with_df", None) is not None

    def field(self, orbitals: Array, occupations: Array) -> Array:
        """J - K/2 over the atomic orbitals, for orbitals (AOs, n) with occupations from 0 to 2."""
        if not occupations.any():
            return np.zeros((len(orbitals),) * 2)
        if self.is_fitted:
            (coulomb,), (exchange,) = fields(self.mf.with_df, [orbitals * np.sqrt(occupations)])
        else:
            coulomb, exchange = self.mf.get_jk(self.mf.mol, orbitals * occupations @ orbitals.T)
        return np.asarray(coulomb - exchange / 2)

    def active_field(self, orbitals: Array, density: Array) -> Array:
        """J - K/2 for a spin-summed density (m, m) over orbitals (AOs, m)."""
        occupations, natural = np.linalg.eigh((density + density.T) / 2)
        return self.field(orbitals @ natural, occupations.clip(min=0))

    def _kept(self, name: str, orbitals: Array, compute: Callable[[], Array]) -> Array:
        """The last value of this name, if its orbitals were the same. Nobody may change it.

        A Hamiltonian, its orbital gradient and its NEVPT2 all need the same costly integrals.
        """
        last = self._last.get(name)
        if last is None or not np.array_equal(last[0], orbitals):
            last = self._last[name] = orbitals.copy(), compute()
        return last[1]

    def _core_field(self, core: Array) -> Array:
        return self._kept("core", core, lambda: self.field(core, np.full(core.shape[1], 2.0)))

    def with_three_active(self, orbitals: Array, active: Array) -> Array:
        """(pt|uv) for p among `orbitals` and the rest `active`, as a matrix [(p t), (u v)]."""
        size = active.shape[1]
        if self.is_fitted or size > _MOST_KEPT:
            return self.transformed(orbitals, active, active, active)
        unit = np.eye(len(active))
        eri = self._kept("active", active, lambda: self.transformed(active, active, unit, active))
        return (
            np.tensordot(orbitals, eri.reshape(size**2, -1, size), (0, 1))
            .swapaxes(1, 2)
            .reshape(-1, size**2)
        )

    def with_core(self, core: Array) -> tuple[float, Array]:
        """The energy of the nuclei and of doubly occupied orbitals, and their Fock matrix."""
        hcore = self.mf.get_hcore()
        fock = hcore + self._core_field(core)
        return self.mf.energy_nuc() + float(np.vdot(core, (hcore + fock) @ core)), fock

    def transformed(self, p: Array, q: Array, r: Array, s: Array) -> Array:
        """(pq|rs) over four sets of orbitals, as a matrix [(p q), (r s)]."""
        if not self.is_fitted:
            return np.asarray(ao2mo.general(self._exact, (p, q, r, s), compact=False))
        left, right = self.fitted_vectors(p, q), self.fitted_vectors(r, s)
        return left.reshape(len(left), -1).T @ right.reshape(len(right), -1)

    def packed(self, orbitals: Array) -> Array:
        """(pq|rs) over one set of orbitals, as a matrix over the pairs p >= q and r >= s."""
        size = orbitals.shape[1]
        if not self.is_fitted:
            is_kept = size <= _MOST_KEPT
            eri = (
                self.with_three_active(orbitals, orbitals)
                if is_kept
                else ao2mo.full(self._exact, orbitals)
            )
            return np.asarray(ao2mo.restore(4, eri, size))
        vectors = lib.pack_tril(self.fitted_vectors(orbitals, orbitals))
        return np.asarray(vectors.T @ vectors)

    @property
    def _exact(self) -> Any:
        """The integrals if they are held, and otherwise the molecule that gives them."""
        return self.mf.mol if self.mf._eri is None else self.mf._eri

    def fitted_vectors(self, left: Array, right: Array) -> Array:
        """L[x, p, q] with (pq|rs) = sum_x L[x, p, q] L[x, r, s]. It needs density fitting."""
        if right.shape[1] < left.shape[1]:  # the narrower set is cheaper to transform first
            return np.ascontiguousarray(self.fitted_vectors(right, left).transpose(0, 2, 1))
        blocks = half_transformed(self.mf.with_df, left)
        return np.concatenate([(half @ right).transpose(1, 0, 2) for _, half in blocks])

    def gradient_terms(
        self, core: Array, active: Array, one: Array, two: Array
    ) -> tuple[Array, Array, Array]:
        """What the orbital gradient needs, for active densities `one` and `two`.

        Returns the fields of the core and of the active electrons over the atomic orbitals, and
        sum (pu|vw) two[t, u, v, w] as [atomic orbital p, t]. A fit is read only once for all three.
        """
        size, n_core = active.shape[1], core.shape[1]
        if not self.is_fitted:
            eri = self.with_three_active(np.eye(len(active)), active)
            dressed = eri.reshape(-1, size**3) @ two.reshape(size, size**3).T
            return self._core_field(core), self.active_field(active, one), dressed
        n_functions = len(active)
        coulomb = np.zeros((2, n_functions * (n_functions + 1) // 2))
        exchange = np.zeros((2, n_functions, n_functions))
        dressed = np.zeros(active.shape)
        for packed, half in half_transformed(self.mf.with_df, np.hstack([core, active])):
            of_core, of_active = (x.reshape(-1, n_functions) for x in np.split(half, [n_core]))
            inside = (half[n_core:] @ active).transpose(1, 0, 2).reshape(len(packed), -1)
            charges = 2 * np.einsum("ixp,pi->x", half[:n_core], core), inside @ one.ravel()
            coulomb += np.array(charges) @ packed
            exchange[0] += 2 * (of_core.T @ of_core)
            exchange[1] += of_active.T @ np.tensordot(one, half[n_core:], 1).reshape(
                of_active.shape
            )
            moments = (inside @ two.reshape(size**2, -1)).reshape(-1, size, size)
            dressed += of_active.T @ moments.transpose(1, 0, 2).reshape(-1, size)
        of_both = lib.unpack_tril(coulomb) - exchange / 2
        return of_both[0], of_both[1], dressed

    def of_active_space(self, core: Array, active: Array) -> Integrals:
        """The integrals over active orbitals, with a core folded in. Their density is zero."""
        size = active.shape[1]
        constant, fock = self.with_core(core)
        h = torch.from_numpy(active.T @ (fock + fock.T) @ active / 2)
        return Integrals(
            constant, (h, h), store_two_body([self.packed(active)], size), (0 * h, 0 * h)
        )


_held: WeakKeyDictionary[Molecule, BasisIntegrals] = WeakKeyDictionary()
