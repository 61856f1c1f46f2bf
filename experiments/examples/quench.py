"""Quench a six-site Hubbard chain from U = 1 to U = 4, and compare with exact propagation."""

import numpy as np
from pyscf import fci
from scipy.linalg import expm

import nosd_torch as nosd

before, after = (nosd.Hamiltonian.hubbard(6, u, periodic=False) for u in (1.0, 4.0))
hopping, interaction = -np.eye(6, k=1) - np.eye(6, k=-1), np.zeros((6,) * 4)
interaction[np.diag_indices(6, 4)] = 4.0
order, matrix = fci.direct_spin1.pspace(hopping, interaction, 6, (3, 3), np=400)

for n_dets in (1, 2, 4, 8):
    psi = nosd.solve(before, n_dets, steps=300).state
    evolution = nosd.TDVP(psi, after)
    error = sum(evolution.step(0.1) for _ in range(20))
    exact = expm(-2j * matrix) @ nosd.fci_vector(psi).numpy().ravel()[order]
    fidelity = abs(np.vdot(exact, nosd.fci_vector(evolution.state).numpy().ravel()[order])) ** 2
    print(f"{n_dets} determinants: fidelity {fidelity:.6f} at t = 2, summed error {error:.4f}")
