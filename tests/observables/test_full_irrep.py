"""Degenerate levels: their partners, and the names of states that mix those."""

import numpy as np
import pytest
import torch
from pyscf import fci, mcscf

import nosd_torch as nosd
from nosd_torch.observables.full_irrep import full_name
from nosd_torch.system.hamiltonian.hamiltonian import with_electrons
from tests.systems import mean_field

TRIANGLE = "H 1 0 0; H -0.5 0.8660254 0; H -0.5 -0.8660254 0"


@pytest.mark.parametrize(
    "atoms, active, terms",
    [("B 0 0 0", (4, 3), ["²P°", "²D"]), ("C 0 0 0; H 0.6 0.7 0.64", (3, 3), ["²Π", "²Δ"])],
)
def test_the_strength_between_degenerate_levels_is_that_of_full_ci(atoms, active, terms):
    mf = mean_field(atoms, spin=1)
    ham = nosd.Hamiltonian.from_pyscf(mf, active=active[::-1])
    ground, excited = nosd.spectrum(ham, doublets=1).states
    assert [ground.term, excited.term] == terms

    orbitals = ham.molecule.mo_coeff
    space = mcscf.CASCI(mf, *active)
    h, _ = space.get_h1eff(np.hstack([ham.molecule.core_coeff, orbitals]))
    solver = fci.direct_spin1.FCI()
    energies, vectors = solver.kernel(h, space.get_h2eff(orbitals), *active, nroots=12)
    position = orbitals.T @ mf.mol.intor("int1e_r") @ orbitals
    gaps = energies - energies[0]
    moments = [np.tensordot(position, solver.trans_rdm1(vectors[0], x, *active)) for x in vectors]
    strengths = 2 / 3 * gaps * np.square(moments).sum(1)
    level = abs(gaps - excited.excitation_energy) < 1e-4
    assert excited.oscillator_strength == pytest.approx(strengths[level].sum(), rel=1e-3)


def test_a_spin_ladder_names_its_levels_and_counts_their_partners():
    ham = nosd.Hamiltonian.from_pyscf(mean_field("O 0 0 0; O 0.5 0.6 0.92", spin=2), active=(2, 2))
    ham = with_electrons(ham, (1, 1), torch.eye(2, dtype=torch.float64))
    found = nosd.spectrum(ham, spin_ladder=True)
    assert [(x.term, x.degeneracy) for x in found.states] == [("³Σg⁻", 1), ("¹Δg", 2)]


@pytest.mark.parametrize(
    "atoms, charge, mixture, name",
    [
        ("Li 0 0 0", 2, [0, 0, 1, 2, 2], ("²P°", 3)),
        (TRIANGLE, 2, [0, 1, 1], ("²E′", 2)),
        ("H 0 0 0; H 0 0 1", 1, [0, 1], ("²Σu⁺", 1)),
        ("H 0 0 0; H 0 0 1", 1, [1, 1], ("doublet", 1)),
    ],
)
def test_a_state_without_projection_may_mix_partners_but_not_levels(atoms, charge, mixture, name):
    ham = nosd.Hamiltonian.from_pyscf(mean_field(atoms, charge=charge, spin=1))
    orbitals = torch.linalg.eigh(ham.integrals.one_body[0])[1]
    up = (orbitals @ orbitals.new_tensor(mixture))[None, :, None]
    psi = nosd.SlaterSum(up.new_ones(1), [up, up[:, :, :0]])
    assert full_name(psi, ham, 2)[:2] == name
