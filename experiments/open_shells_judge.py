"""The lowest CASSCF energy that PySCF finds for a system's spin, with no code of nosd_torch.

No point group is imposed. Each start is optimised in its lowest state. The start that won is then
optimised in its next states too, since the order of irreps can change as the orbitals relax. Bonds
and atoms are cheap enough to do that with every start, and to try trading a core orbital. Last, the
best orbitals are turned a little at random, to leave any saddle point. These descents are rough.
PySCF's CASSCF goes on from the lowest, and gives the reference. It need not be the global minimum.
"""

import time
from typing import NamedTuple

import numpy as np
from pyscf import gto, mcscf, scf
from scipy.linalg import eigh

from experiments.open_shell_systems import ATOMS, BONDS, CLUSTERS
from experiments.open_shells_descent import Descent, Solver, cholesky_vectors

ROOTS, CLUSTER_ROOTS = 4, 2
SPIN_PENALTY, CLUSTER_PENALTY = 0.1, 0.02  # hartree for each unit of S^2
WRONG_SPIN = 1e-2  # a solution whose <S^2> is further off than this does not count
SAME_ENERGY = 2e-5  # hartree; starts or roots as close as this are optimised only once
MIXTURES = 6
KICK = 0.01  # radians, for each pair of orbitals


class Solution(NamedTuple):
    energy: float
    orbitals: np.ndarray
    vector: np.ndarray


def molecule(system, spin):
    """The PySCF molecule with this n_up - n_down, and the core potentials of its basis."""
    elements = {symbol for symbol, _ in system.atoms}
    has_potentials = system.basis in ("lanl2dz", "def2-svp")
    ecp = {
        x: system.basis for x in elements if has_potentials and gto.basis.load_ecp(system.basis, x)
    }
    return gto.M(
        atom=system.atoms, basis=system.basis, ecp=ecp, charge=system.charge, spin=spin, verbose=0
    )


class Judge:
    """The starts and the optimisations of one system. Orbitals have the shape (AOs, n)."""

    def __init__(self, system):
        self.system = system
        self.electrons, self.size = system.space
        self.random = np.random.default_rng(0)
        mol = molecule(system, system.spin)
        self.n_core = (mol.nelectron - self.electrons) // 2
        self.active = slice(self.n_core, self.n_core + self.size)
        self.overlap = mol.intor("int1e_ovlp")
        self.hcore = scf.hf.get_hcore(mol)
        self.eri = mol.intor("int2e", aosym="s8")
        self.vectors = cholesky_vectors(self.eri, mol.nao)
        self.restricted = self.mean_field(scf.RHF, system.spin)
        self.descent = Descent(self.solver(mcscf.CASCI, self.restricted), self.vectors)
        minimal = mol.copy().build(basis="minao")
        named = minimal.search_ao_label(system.shells.split(","))
        metric = minimal.intor("int1e_ovlp")[np.ix_(named, named)]
        values, vectors = eigh(metric)
        cross = gto.intor_cross("int1e_ovlp", minimal, mol)[named]
        # The overlaps of the orthonormalised atomic shells with the AOs; (shells, AOs).
        self.shells = vectors / np.sqrt(values) @ vectors.T @ cross

    def mean_field(self, method, spin, guess=None):
        """A mean field on the Cholesky vectors. As a mere start, it need not converge."""
        mf = method(molecule(self.system, spin)).density_fit()
        mf.with_df._cderi = self.vectors
        mf.get_hcore = lambda *_: self.hcore
        return mf.run(guess, conv_tol=1e-5, max_cycle=25, level_shift=0.2, chkfile=None)

    def flipped(self, orbitals, n_open, spin):
        """The densities (2, AOs, AOs) with the open shells of the last atoms turned down."""
        n_closed = self.n_core + (self.electrons - n_open) // 2
        closed, singly, _ = np.split(orbitals, [n_closed, n_closed + n_open], axis=1)
        parts = np.split(self.on_atoms(singly), [(n_open + spin) // 2], axis=1)
        return np.array([closed @ closed.T + x @ x.T for x in parts])

    def by_weight(self, orbitals):
        """The same space, in orbitals whose weights in the atomic shells rise."""
        parts = self.shells @ orbitals
        return orbitals @ np.linalg.eigh(parts.T @ parts)[1]

    def avas(self, orbitals, n_open):
        """AVAS for a given size, on orbitals of falling occupation. The open ones stay active."""
        n_closed = self.n_core + (self.electrons - n_open) // 2
        closed, singly, empty = np.split(orbitals, [n_closed, n_closed + n_open], axis=1)
        return np.hstack([self.by_weight(closed), singly, self.by_weight(empty)[:, ::-1]])

    def natural_orbitals(self, mf):
        density = np.reshape(mf.make_rdm1(), (-1, *self.overlap.shape)).sum(0)
        return eigh(self.overlap @ density @ self.overlap, self.overlap)[1][:, ::-1]

    def atomic(self, mf):
        """The atomic shells themselves, beside the most occupied of the remaining orbitals."""
        rest, active = np.split(self.by_weight(mf.mo_coeff), [-self.size], axis=1)
        dual = self.overlap @ rest
        rest = rest @ eigh(dual.T @ mf.make_rdm1().sum(0) @ dual)[1][:, ::-1]
        return np.hstack([rest[:, : self.n_core], active, rest[:, self.n_core :]])

    def starts(self):
        """Orbitals in the order core, active, external, by the name of their origin."""
        spin, most = self.system.spin, min(self.electrons, 2 * self.size - self.electrons)
        high = self.restricted if spin == most else self.mean_field(scf.RHF, most)
        own = self.restricted.mo_coeff[:, np.argsort(-self.restricted.mo_occ, kind="stable")]
        high_orbitals = self.natural_orbitals(high)
        found = {
            "AVAS on high-spin ROHF": self.avas(high_orbitals, most),
            "AVAS on restricted": self.avas(own, spin),
            "restricted": own,
        }
        unrestricted = self.mean_field(scf.UHF, spin, self.flipped(high_orbitals, most, spin))
        found["natural orbitals of UHF"] = self.avas(self.natural_orbitals(unrestricted), most)
        if len(self.shells) == self.size:
            found["atomic shells"] = self.atomic(high)
        return {name: self.localised(orbitals) for name, orbitals in found.items()}

    def on_atoms(self, orbitals):
        """The same space, in orbitals that resemble the atomic ones and have their order."""
        parts = self.shells @ orbitals
        return orbitals @ eigh(parts.T * np.arange(1, len(parts) + 1) @ parts)[1]

    def localised(self, orbitals):
        """With local active orbitals, in which Davidson's method converges quickly."""
        turned = orbitals.copy()
        turned[:, self.active] = self.on_atoms(orbitals[:, self.active])
        return turned

    def solver(self, kind, mf):
        mc = kind(mf, self.size, self.electrons).set(canonicalization=False)
        mc.fcisolver = Solver(mc.mol)
        penalty = CLUSTER_PENALTY if self.system.family == CLUSTERS else SPIN_PENALTY
        return mc.fix_spin_(penalty, self.spin_square)

    @property
    def spin_square(self):
        return self.system.spin * (self.system.spin + 2) / 4

    def roots(self, orbitals, count):
        """The lowest energies and CI vectors. Noise in the guess reaches every irrep."""
        mc = self.descent.mc
        one_body, core = mc.get_h1eff(orbitals)
        problem = one_body, mc.get_h2eff(orbitals), self.size, mc.nelecas
        diagonal = mc.fcisolver.make_hdiag(*problem).ravel()
        count = min(count, len(diagonal))
        guess = self.random.normal(size=(count, len(diagonal)))
        guess *= 0.1 / (1 + 10 * (diagonal - diagonal.min())) / np.sqrt(len(diagonal))
        guess[np.arange(count), np.argsort(diagonal)[:count]] += 1
        energies, vectors = mc.fcisolver.kernel(
            *problem, ci0=list(guess), nroots=count, tol=1e-6, max_cycle=40, ecore=core
        )
        return list(zip(np.ravel(energies), vectors if count > 1 else [vectors], strict=True))

    def has_right_spin(self, vector):
        mc = self.descent.mc
        found = mc.fcisolver.spin_square(vector, self.size, mc.nelecas)[0]
        return abs(found - self.spin_square) < WRONG_SPIN

    def mixed(self, orbitals):
        """The active orbitals mixed at random with the core orbital most like the shells."""
        turned = orbitals.copy()
        turned[:, : self.n_core] = self.by_weight(orbitals[:, : self.n_core])
        turn = np.linalg.qr(self.random.normal(size=(self.size + 1, self.size + 1)))[0]
        turned[:, self.n_core - 1 : self.active.stop] @= turn
        return self.localised(turned)

    def solutions(self):
        """Where each descent ends, by the name of its start. Those of a wrong spin are left out."""
        starts, found, tried = self.starts(), {}, []

        def descend(name, orbitals, vector):
            solution = Solution(*self.descent.minimum(orbitals, vector))
            if self.has_right_spin(solution.vector):
                found[name] = solution

        def attempt(name, orbitals, energy, vector):
            if all(abs(energy - x) > SAME_ENERGY for x in tried):
                tried.append(energy)
                descend(name, orbitals, vector)

        for name, orbitals in starts.items():
            attempt(name, orbitals, *self.roots(orbitals, 1)[0])
        family = self.system.family
        count = CLUSTER_ROOTS if family == CLUSTERS else ROOTS
        is_cheap = family in (BONDS, ATOMS)
        for name in list(found) if is_cheap else [lowest(found)]:
            for k, root in enumerate(self.roots(starts[name], count)[1:], 1):
                attempt(f"{name}, root {k}", starts[name], *root)
        for k in range(MIXTURES if is_cheap else 0):
            orbitals = self.mixed(found[lowest(found)].orbitals)
            attempt(f"mixed with the core {k + 1}", orbitals, *self.roots(orbitals, 1)[0])
        _, orbitals, vector = found[lowest(found)]
        angles = KICK * self.random.normal(size=self.descent.is_free.sum())
        descend("random rotation", self.descent.turned(orbitals, angles), vector)
        return found

    def casscf(self, start):
        """PySCF's CASSCF from a solution, with the exact integrals."""
        exact = scf.RHF(self.restricted.mol).set(_eri=self.eri)
        exact.get_hcore = lambda *_: self.hcore
        mc = self.solver(mcscf.CASSCF, exact)
        return mc.run(start.orbitals, start.vector, conv_tol=1e-5, max_cycle_macro=40, chkfile=None)


def lowest(solutions):
    return min(solutions, key=lambda name: solutions[name].energy)


def lowest_casscf(system):
    """The judge's record of a system.

    `starts` has the mHa above the lowest at which each descent ended. `weights` tells how much of
    each natural orbital lies in the atomic shells, and so whether the space has drifted from them.
    """
    began = time.process_time()
    judge = Judge(system)
    solutions = judge.solutions()
    best = solutions[lowest(solutions)]
    mc = judge.casscf(best)
    if not judge.has_right_spin(mc.ci):
        raise RuntimeError("CASSCF has left the total spin that was asked for.")
    occupations, turn = eigh(mc.fcisolver.make_rdm1(mc.ci, mc.ncas, mc.nelecas))
    weights = np.square(judge.shells @ mc.mo_coeff[:, judge.active] @ turn).sum(0)
    return {
        "energy": round(float(mc.e_tot), 6),
        "spin_square": round(float(mc.fcisolver.spin_square(mc.ci, mc.ncas, mc.nelecas)[0]), 5),
        "converged": bool(mc.converged),
        "occupations": np.abs(occupations[::-1]).round(2).tolist(),
        "weights": weights[::-1].round(2).tolist(),
        "starts": {k: round(1e3 * float(x.energy - best.energy), 2) for k, x in solutions.items()},
        "cpu_seconds": round(time.process_time() - began, 1),
    }
