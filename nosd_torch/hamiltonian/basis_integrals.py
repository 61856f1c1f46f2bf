"""Integrals over the whole basis, from PySCF: exact, or by density fitting.

A `Hamiltonian` holds the integrals of its active orbitals alone. Orbital optimisation, NEVPT2 and
AFQMC also need those with core and external orbitals, and take them from here, block by block.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from numpy.typing import NDArray
from pyscf import ao2mo, lib, scf

from nosd_torch.hamiltonian.molecule import Molecule
from nosd_torch.hamiltonian.storage import store_two_body
from nosd_torch.kernels.integrals import Integrals
from nosd_torch.meanfield.scf import with_density_fitting, with_memory

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class BasisIntegrals:
    """A molecule's integrals, held by a plain Hartree-Fock object that is never run.

    Attributes:
        mf: That object. Its `get_hcore` and `energy_nuc` are the molecule's own, with any terms
            of X2C and point charges.
    """

    mf: Any

    @classmethod
    def of(cls, molecule: Molecule, source: Any = None) -> "BasisIntegrals":
        """The integrals of a molecule. Those that the PySCF object `source` holds are shared."""
        if molecule not in _held:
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

    def share_with(self, molecule: Molecule) -> None:
        """Serve a molecule that differs in its orbitals alone."""
        _held[molecule] = self

    @property
    def is_fitted(self) -> bool:
        """Whether the two-electron integrals are density-fitted."""
        return getattr(self.mf, "with_df", None) is not None

    def field(self, orbitals: Array, occupations: Array) -> Array:
        """J - K/2 over the atomic orbitals, for orbitals (AOs, n) with occupations from 0 to 2."""
        if not occupations.any():
            return np.zeros((len(orbitals),) * 2)
        # Density fitting is many times quicker if it knows the factors of the density.
        density = orbitals * occupations @ orbitals.T
        tagged = lib.tag_array(density, mo_coeff=orbitals, mo_occ=occupations)
        coulomb, exchange = self.mf.get_jk(self.mf.mol, tagged)
        return np.asarray(coulomb - exchange / 2)

    def active_field(self, orbitals: Array, density: Array) -> Array:
        """J - K/2 for a spin-summed density (m, m) over orbitals (AOs, m)."""
        occupations, natural = np.linalg.eigh((density + density.T) / 2)
        return self.field(orbitals @ natural, occupations.clip(min=0))

    def with_core(self, core: Array) -> tuple[float, Array]:
        """The energy of the nuclei and of doubly occupied orbitals, and their Fock matrix."""
        hcore = self.mf.get_hcore()
        fock = hcore + self.field(core, np.full(core.shape[1], 2.0))
        return self.mf.energy_nuc() + float(np.vdot(core, (hcore + fock) @ core)), fock

    def transformed(self, *orbitals: Array, compact: bool = False) -> Array:
        """(pq|rs) over four sets of orbitals, as a matrix. `compact` keeps p >= q and r >= s."""
        if self.is_fitted:
            return np.asarray(self.mf.with_df.ao2mo(orbitals, compact=compact))
        source = self.mf.mol if self.mf._eri is None else self.mf._eri
        return np.asarray(ao2mo.general(source, orbitals, compact=compact))

    def fitted_vectors(self, left: Array, right: Array) -> Array:
        """L[x, p, q] with (pq|rs) = sum_x L[x, p, q] L[x, r, s]. It needs density fitting."""
        fitting = self.mf.with_df
        vectors = np.empty((fitting.get_naoaux(), left.shape[1], right.shape[1]))
        done = 0
        for packed in fitting.loop(blksize=64):
            vectors[done : done + len(packed)] = left.T @ lib.unpack_tril(packed) @ right
            done += len(packed)
        return vectors

    def exchange_rows(self, lower: Array, upper: Array) -> Iterator[Array]:
        """Yield (pq|rs) as [q, r, s] for one p after another.

        The orbitals p and r are those of `lower`, and q and s those of `upper`.
        """
        shape = upper.shape[1], lower.shape[1], upper.shape[1]
        if not self.is_fitted:
            yield from self.transformed(lower, upper, lower, upper).reshape(-1, *shape)
            return
        vectors = self.fitted_vectors(lower, upper)
        for p in range(lower.shape[1]):
            yield (vectors[:, p].T @ vectors.reshape(len(vectors), -1)).reshape(shape)

    def of_active_space(self, core: Array, active: Array) -> Integrals:
        """The integrals over active orbitals, with a core folded in. Their density is zero."""
        size = active.shape[1]
        constant, fock = self.with_core(core)
        packed = ao2mo.restore(4, self.transformed(*[active] * 4, compact=True), size)
        h = torch.from_numpy(active.T @ (fock + fock.T) @ active / 2)
        return Integrals(constant, (h, h), store_two_body([packed], size), (0 * h, 0 * h))


_held: WeakKeyDictionary[Molecule, BasisIntegrals] = WeakKeyDictionary()
