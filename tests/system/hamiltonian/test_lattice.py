from functools import reduce

import numpy as np
import pytest
from pyscf import fci

import nosd_torch as nosd
from nosd_torch.ansatz.choose_projector import all_irreps


def hopping(shape, periodic):
    """The Kronecker sum of one chain or ring for each axis."""
    chains = [
        np.eye(n, k=1) + ring * np.eye(n, k=1 - n) for n, ring in zip(shape, periodic, strict=True)
    ]
    return reduce(
        lambda a, b: np.kron(a, np.eye(len(b))) + np.kron(np.eye(len(a)), b),
        (-x - x.T for x in chains),
    )


@pytest.mark.parametrize(
    "shape, periodic, operations",
    [
        ((3, 4), (True, False), "T0 mirror0 mirror1"),
        ((3, 4), [False, True], "T1 mirror0 mirror1"),
        ((3, 3), np.array([False, True]), "T1 mirror0 mirror1"),
        ((3, 2, 3), (True, False, True), "T0 T2 mirror0 mirror1 mirror2 swap02"),
    ],
)
def test_each_axis_has_its_own_boundary(shape, periodic, operations):
    ham = nosd.Hamiltonian.hubbard(shape, 0.0, n_electrons=2, periodic=periodic)
    np.testing.assert_array_equal(ham.integrals.one_body[0], hopping(shape, periodic))
    assert [x.name for x in ham.symmetries.operations] == operations.split()


def test_each_sector_of_a_cylinder_holds_a_level_of_the_dense_hamiltonian():
    shape, periodic, eri = (2, 3), (False, True), np.zeros((6,) * 4)
    eri[np.diag_indices(6, 4)] = 4.0
    matrix = fci.direct_spin1.pspace(hopping(shape, periodic), eri, 6, (1, 1))[1]
    levels = np.linalg.eigvalsh(matrix)
    ham = nosd.Hamiltonian.hubbard(shape, 4.0, n_electrons=2, periodic=periodic)
    found = []
    for irrep in all_irreps(ham, "lattice"):
        psi = nosd.SlaterSum.from_reference(ham, 6, symmetry="lattice", irrep=irrep, init="random")
        optimizer = nosd.EIDOS(psi, ham)
        found.append([optimizer.step() for _ in range(2)][-1])
    assert len(found) == 8 and min(found) == pytest.approx(levels[0], abs=1e-7)
    assert np.abs(np.subtract.outer(found, levels)).min(1).max() < 1e-7


@pytest.mark.parametrize(
    "periodic", [(True,), (True, False, True), (), "no", ("no", "yes"), None, (True, 2), [[1, 0]]]
)
def test_a_boundary_that_does_not_fit_is_refused(periodic):
    with pytest.raises(nosd.InputError, match="periodic"):
        nosd.Hamiltonian.hubbard((2, 3), 4.0, periodic=periodic)


@pytest.mark.parametrize("shape", [(), 0, (2, -1), 2.5, (2, 2.0), "4x4", [[2, 2]], (10**6, 10**6)])
def test_an_impossible_shape_is_refused(shape):
    with pytest.raises(nosd.InputError, match="side"):
        nosd.Hamiltonian.hubbard(shape, 4.0)
