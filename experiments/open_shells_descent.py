"""A cheap descent to a CASSCF minimum, which lets the judge afford many starts.

The orbitals move by L-BFGS on Cholesky vectors of the integrals, and PySCF solves the CI problem at
each step. No energy from here is a reference: PySCF's CASSCF finishes with the exact integrals.
"""

from functools import cache

import numpy as np
from pyscf import ao2mo, fci, lib
from scipy import sparse
from scipy.linalg import block_diag, eigh, expm, lapack

CHOLESKY_ERROR = 1e-4  # hartree, in any integral
LEAST_CURVATURE = 0.02  # hartree
LARGEST_ANGLE = 0.3  # radians, in one step
ROUNDS, STEPS = 3, 25  # each round takes new curvatures, and forgets the steps before it
SETTLED = 2e-5  # hartree, gained in the last five steps


def cholesky_vectors(eri, n_functions):
    """From PySCF's packed integrals; (vectors, pairs of AOs)."""
    matrix = ao2mo.restore(4, eri, n_functions).T
    factor, order, rank, _ = lapack.dpstrf(matrix, CHOLESKY_ERROR, lower=True, overwrite_a=True)
    return np.ascontiguousarray(np.tril(factor[:, :rank])[np.argsort(order)].T)


@cache
def ladder_operators(size, up, down):
    """S+ on PySCF's CI vectors and its transpose, as sparse matrices, up to a common sign."""

    def creator(orbital, count):
        table = fci.cistring.gen_cre_str_index(range(size), count)
        source, entry = np.nonzero(table[:, :, 0] == orbital)
        target, sign = table[source, entry, 2:].T
        shape = fci.cistring.num_strings(size, count + 1), len(table)
        return sparse.csr_array((sign.astype(float), (target, source)), shape)

    raising = sum(sparse.kron(creator(k, up), creator(k, down - 1).T, "csr") for k in range(size))
    return raising, raising.T


class Solver(fci.direct_spin1.FCISolver):
    """PySCF's full CI, with a quicker product by S^2 for its spin penalty."""

    pspace_size = 0

    def contract_ss(self, fcivec, norb, nelec):
        up, down = nelec
        vector = np.asarray(fcivec).ravel()
        product = (up - down) * (up - down + 2) / 4 * vector
        if down and up < norb:
            raising, lowering = ladder_operators(norb, up, down)
            product += lowering @ (raising @ vector)
        return product


class Descent:
    """The energy of a CASCI object `mc` as a function of its orbitals, (AOs, n)."""

    def __init__(self, mc, vectors):
        self.mc = mc
        self.vectors = lib.unpack_tril(vectors).swapaxes(0, 1).copy()  # (AOs, vectors, AOs)
        self.hcore = mc.get_hcore()
        self.core, self.active = slice(mc.ncore), slice(mc.ncore, mc.ncore + mc.ncas)
        kinds = np.digitize(np.arange(len(self.hcore)), [self.active.start, self.active.stop])
        self.is_free = kinds[:, None] > kinds

    def point(self, orbitals, vector):
        """The energy, the CI vector, the one-body density and the generalised Fock matrix."""
        mc, core, active = self.mc, self.core, self.active
        filled = orbitals[:, : active.stop]
        n, k = filled.shape
        half = np.tensordot(filled.T, self.vectors, 1)  # (k, vectors, AOs)
        inner = np.tensordot(half, filled, 1)  # (k, vectors, k)

        def contracted(part, factors):
            """The sum over some orbitals and the vectors, with factors (part, vectors, m)."""
            return half[part].reshape(-1, n).T @ factors.reshape(-1, factors.shape[-1])

        def potential(part, weighted):
            """J - K/2 on the filled orbitals, from a density times `inner[part]`; (AOs, k)."""
            charge = np.trace(weighted[:, :, part], axis1=0, axis2=2)
            return (charge @ half).T - contracted(part, weighted) / 2

        bare = self.hcore @ filled
        inactive = bare + 2 * potential(core, inner[core])
        constant = mc.energy_nuc() + np.vdot(filled[:, core], (bare + inactive)[:, core])
        pairs = inner[active, :, active].swapaxes(0, 1).copy()
        integrals = filled[:, active].T @ inactive[:, active], np.tensordot(pairs, pairs, (0, 0))
        energy, vector = mc.fcisolver.kernel(
            *integrals, mc.ncas, mc.nelecas, ci0=vector, tol=1e-7, max_cycle=5, ecore=constant
        )
        one, two = mc.fcisolver.make_rdm12(vector, mc.ncas, mc.nelecas)
        fock = np.zeros_like(orbitals)
        valence = potential(active, np.tensordot(one, inner[active], 1))
        fock[:, core] = 2 * (inactive + valence)[:, core]
        correlated = contracted(active, np.tensordot(pairs, two).transpose(2, 0, 1))
        fock[:, active] = inactive[:, active] @ one + correlated
        return energy, vector, one, orbitals.T @ fock

    def canonical(self, orbitals, vector):
        """The orbitals with a canonical core and external space, and their levels."""
        fock = orbitals.T @ self.mc.get_fock(orbitals, vector) @ orbitals
        external = slice(self.active.stop, None)
        lower, upper = (eigh(fock[x, x])[1] for x in (self.core, external))
        turn = block_diag(lower, np.eye(self.mc.ncas), upper)
        return orbitals @ turn, np.diag(turn.T @ fock @ turn)

    def curvatures(self, levels, density, fock):
        """The approximate diagonal Hessian of Chaban, Schmidt and Gordon, for the free angles."""
        occupations = np.zeros_like(levels)
        occupations[self.core], occupations[self.active] = 2, density.diagonal()
        half = np.outer(occupations, levels) - fock.diagonal()[:, None]
        return np.abs(2 * (half + half.T))[self.is_free].clip(min=LEAST_CURVATURE)

    def turned(self, orbitals, step):
        angles = np.zeros(self.is_free.shape)
        angles[self.is_free] = step
        return orbitals @ expm(angles - angles.T)

    def minimum(self, orbitals, vector):
        """The energy, the orbitals and the CI vector where the descent from this start ends."""
        for _ in range(ROUNDS):
            orbitals, levels = self.canonical(orbitals, vector)
            energy, vector, density, fock = self.point(orbitals, vector)
            curvatures = self.curvatures(levels, density, fock)
            gradient = 2 * (fock - fock.T)[self.is_free]
            history, energies = [], [energy]
            for _ in range(STEPS):
                step = -quasi_newton(gradient, curvatures, history)
                step *= LARGEST_ANGLE / max(LARGEST_ANGLE, np.abs(step).max())
                for _ in range(4):
                    trial = self.turned(orbitals, step)
                    energy, new_vector, _, fock = self.point(trial, vector)
                    if energy < energies[-1] + 1e-7:
                        break
                    step /= 3
                orbitals, vector = trial, new_vector
                change = 2 * (fock - fock.T)[self.is_free] - gradient
                gradient = gradient + change
                if step @ change > 0:
                    history.append((step, change))
                energies.append(energy)
                if len(energies) > 5 and abs(energies[-6] - energy) < SETTLED:
                    return energy, orbitals, vector
        return energy, orbitals, vector


def quasi_newton(gradient, curvatures, history):
    """The inverse Hessian of L-BFGS times a gradient, from steps and changes of the gradient."""
    if not history:
        return gradient / curvatures
    step, change = history[-1]
    share = step @ gradient / (step @ change)
    earlier = quasi_newton(gradient - share * change, curvatures, history[:-1])
    return earlier + (share - change @ earlier / (step @ change)) * step
