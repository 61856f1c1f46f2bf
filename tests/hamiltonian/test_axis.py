"""The quarter turn that is found from integrals and labels."""

import numpy as np
import pytest
from pyscf import gto, scf

import nosd_torch as nosd
from nosd_torch.hamiltonian.axis import quarter_turn
from nosd_torch.hamiltonian.point_group import eighth_turn


@pytest.mark.parametrize("atom", ["H 0 0 0; H 0 0 0.9", "He 0 0 0; H 0 0 0.9"])
def test_it_is_the_molecules_own_whatever_the_signs_and_order(atom):
    basis = [[momentum, [exponent, 1]] for momentum, exponent in enumerate((0.6, 0.9, 1.2, 1.5))]
    mol = gto.M(atom=atom, basis=basis, charge=atom.count("He"), symmetry=True, verbose=0)
    mf, rng = scf.RHF(mol).run(), np.random.default_rng(0)
    order = [0, *1 + rng.permutation(mol.nao - 1)]
    orbsym = mf.get_orbsym()[order].tolist()
    mf.mo_coeff = np.asarray(mf.mo_coeff)[:, order] * rng.choice([-1, 1], mol.nao)
    integrals = nosd.Hamiltonian.from_pyscf(mf).integrals
    found = quarter_turn(integrals, orbsym).numpy()
    expected = np.linalg.matrix_power(eighth_turn(mol, mf.mo_coeff), 2)
    assert min(abs(found - x).max() for x in (expected, expected.T)) < 1e-6
    integrals.one_body[0][(orbsym.index(2),) * 2] += 0.01  # x and y now differ
    assert quarter_turn(integrals, orbsym) is None
