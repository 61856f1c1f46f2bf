"""Choose how two-body integrals are held: dense for small bases, as vectors for large ones."""

import numpy as np
import scipy.linalg
import torch
from pyscf import ao2mo, lib

from nosd_torch.errors import InputError
from nosd_torch.kernels.integrals import Dense, Factored
from nosd_torch.system.types import Array

MAX_DENSE_ORBITALS = 64
CHOLESKY_TOLERANCE = 1e-10
MAX_ASYMMETRY = 1e-7
"""Integrals that should be equal by the symmetry of their indices may differ by this much."""

pair_numbers = lib.square_mat_in_trilu_indices  # (m, m): each (p, q) among the pairs p >= q

_MAX_RESIDUAL = 1e3  # in tolerances; a larger one shows an indefinite matrix


def factorise(matrix: Array, tolerance: float = CHOLESKY_TOLERANCE) -> tuple[Array, Array]:
    """Columns L and signs with matrix = L diag(signs) L^T.

    A positive semidefinite matrix takes a pivoted Cholesky decomposition, and any other is
    diagonalised.
    """
    factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(matrix.T, tol=tolerance, lower=1)
    vectors = np.tril(factor[:, :rank])[np.argsort(pivots)]
    del factor
    probe = np.random.default_rng(0).standard_normal(len(matrix))
    if np.abs(matrix @ probe - vectors @ (vectors.T @ probe)).max() < _MAX_RESIDUAL * tolerance:
        return vectors, np.ones(rank)
    values, vectors = np.linalg.eigh(matrix)
    kept = np.abs(values) > tolerance
    return vectors[:, kept] * np.sqrt(np.abs(values[kept])), np.sign(values[kept])


def store_two_body(matrices: list[Array], size: int) -> Dense | Factored:
    """Store one matrix over the pairs p >= q, or three for up-up, up-down and down-down."""
    if size <= MAX_DENSE_ORBITALS or len(matrices) > 1:
        return Dense(tuple(torch.from_numpy(ao2mo.restore(1, x, size)) for x in matrices))
    pair = pair_numbers(size)
    vectors, signs = factorise(matrices[0])
    unpacked = np.empty((size, len(signs), size))
    for p in range(size):
        unpacked[p] = vectors[pair[p]].T
    return Factored(torch.from_numpy(unpacked), torch.from_numpy(signs))


def pack_pairs(eri: Array, size: int, *, same_spin: bool = True) -> Array:
    """Four-index integrals, or PySCF's fourfold or eightfold packing, as a matrix over pairs."""
    pairs = size * (size + 1) // 2
    if eri.size not in (size**4, pairs**2, pairs * (pairs + 1) // 2):
        raise InputError(
            f"Two-body integrals of shape {eri.shape} do not fit {size} orbitals. Pass shape "
            f"{(size,) * 4}."
        )
    if eri.size == size**4:
        eri = eri.reshape((size,) * 4)
        if max(np.abs(eri - eri.swapaxes(k, k + 1)).max() for k in (0, 2)) > MAX_ASYMMETRY:
            raise InputError(
                "The two-body integrals lack the symmetry (pq|rs) = (qp|rs). Pass them in "
                "chemists' order over real orbitals; from physicists' order, that is "
                "eri.transpose(0, 2, 1, 3)."
            )
    matrix: Array = ao2mo.restore(4, eri, size)
    if same_spin and np.abs(matrix - matrix.T).max() > MAX_ASYMMETRY:
        raise InputError(
            "The two-body integrals lack the symmetry (pq|rs) = (rs|pq). Check their index order."
        )
    return (matrix + matrix.T) / 2 if same_spin else matrix
