"""Quench a half-filled Hubbard chain from U = 1 to U = 4, and compare with exact propagation."""

import math

import numpy as np
from pyscf import fci
from scipy.linalg import expm

import nosd_torch as nosd

TIME_STEP = 0.1


def exact_propagator(sites, u, duration):
    """The matrix exp(-iHt), and the order of its rows among PySCF's determinants."""
    hopping = -np.eye(sites, k=1) - np.eye(sites, k=-1)
    interaction = np.zeros((sites,) * 4)
    interaction[np.diag_indices(sites, 4)] = u
    size = math.comb(sites, sites // 2) ** 2
    order, matrix = fci.direct_spin1.pspace(hopping, interaction, sites, sites, np=size)
    return expm(-1j * duration * matrix), order


def main(sites=6, sizes=(1, 2, 4, 8), time_steps=20):
    before = nosd.Hamiltonian.hubbard(sites, 1.0, periodic=False)
    after = nosd.Hamiltonian.hubbard(sites, 4.0, periodic=False)
    propagator, order = exact_propagator(sites, 4.0, time_steps * TIME_STEP)
    for n_dets in sizes:
        psi = nosd.solve(before, n_dets, steps=300).state
        evolution = nosd.TDVP(psi, after)
        error = sum(evolution.step(TIME_STEP) for _ in range(time_steps))
        exact = propagator @ nosd.fci_vector(psi).numpy().ravel()[order]
        evolved = nosd.fci_vector(evolution.state).numpy().ravel()[order]
        fidelity = abs(np.vdot(exact, evolved)) ** 2
        print(f"{n_dets} determinants: fidelity {fidelity:.6f}, summed error {error:.4f}")
    return fidelity


if __name__ == "__main__":
    main()
