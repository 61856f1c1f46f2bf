"""The irreps of a linear molecule that its abelian subgroup does not tell apart."""

from functools import cache

import numpy as np
import pytest
from pyscf import fci, gto, mcscf, scf, symm

import nosd_torch as nosd
from tests import systems


@pytest.mark.parametrize("wfnsym", [0, "A1"])
def test_sigma_is_told_from_delta_without_the_molecule(wfnsym):
    mf = systems.mean_field("N 0 0 0; H 0 0 1.04", spin=2)
    mc = mcscf.CASCI(mf, 3, (1, 1), ncore=3)
    mc.fcisolver = nosd.FCISolver(n_dets=3, steps=25).set(wfnsym=wfnsym)
    assert mc.kernel()[0] == pytest.approx(-54.094958, abs=2e-6)


@pytest.mark.parametrize("wfnsym", ["A1g", "E2gx", "E2gy", "A2g"])
def test_an_active_space_of_pi_orbitals_alone(wfnsym):
    mf = systems.mean_field("O 0 0 0; O 0 0 1.21", spin=2)
    ours, theirs = (mcscf.CASCI(mf, 2, (1, 1)) for _ in range(2))
    ours.fcisolver = nosd.FCISolver(mf.mol, n_dets=3, steps=25)
    ours.wfnsym = theirs.wfnsym = wfnsym
    assert ours.kernel()[0] == pytest.approx(theirs.kernel()[0], abs=1e-6)


@cache
def d_shell():
    """Two electrons in the pi and delta orbitals of a d shell, next to a proton."""
    basis = {"He": [[2, [1.0, 1.0]]], "H": [[0, [90.0, 1.0]]]}
    mol = gto.M(atom="He 0 0 0; H 0 0 1", basis=basis, charge=1, symmetry=True, verbose=0)
    columns = dict(zip(mol.irrep_name, mol.symm_orb, strict=True))
    orbitals = np.hstack([columns[x] for x in ("E1x", "E2y", "E1y", "E2x")])
    return scf.RHF(mol), orbitals * [1, -1, -1, 1]


def levels(mc, momentum):
    """The energies with this |Lambda|, from the dense matrices of H and of L_z."""
    (h, core), c = mc.get_h1eff(), mc.mo_coeff
    shape = [fci.cistring.num_strings(4, n) for n in mc.nelecas]
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    two = fci.direct_spin1.absorb_h1e(h, mc.get_h2eff(), 4, mc.nelecas, 0.5)
    matrix = [fci.direct_spin1.contract_2e(two, x, 4, mc.nelecas).ravel() for x in units]
    rotation = c.T @ mc.mol.intor("int1e_cg_irxp")[2] @ c
    l_z = np.array(
        [fci.direct_nosym.contract_1e(rotation, x, 4, mc.nelecas).ravel() for x in units]
    )
    values, vectors = np.linalg.eigh(1j * l_z)
    space = vectors[:, abs(values - momentum) < 1e-6]
    return core + np.linalg.eigvalsh(space.conj().T @ matrix @ space)


def in_d_shell(wfnsym, nelec, **settings):
    mf, orbitals = d_shell()
    mc = mcscf.CASCI(mf, 4, nelec, ncore=0).set(mo_coeff=orbitals, canonicalization=False)
    mc.fcisolver = nosd.FCISolver(n_dets=2).set(wfnsym=wfnsym, **settings)
    return mc.run()


@pytest.mark.parametrize(
    "wfnsym, nelec, nroots",
    [("E1x", (2, 0), 1), ("E3y", (2, 0), 1), ("E1y", (1, 1), 2), ("E4x", (1, 1), 1)],
)
def test_each_angular_momentum_is_told_from_the_others(wfnsym, nelec, nroots):
    mc = in_d_shell(wfnsym, nelec, nroots=nroots)
    momentum = abs(symm.basis.linearmole_irrep2momentum(symm.irrep_name2id("Coov", wfnsym)))
    assert levels(mc, 3)[0] < levels(mc, 1)[0] - 1e-3  # the subgroup alone would give Phi for Pi
    np.testing.assert_allclose(mc.e_tot, levels(mc, momentum)[:nroots], atol=1e-6, rtol=0)


@pytest.mark.parametrize("wfnsym, nroots", [("E5x", 1), ("E1x", 2)])
def test_states_that_the_active_space_lacks_are_refused(wfnsym, nroots):
    with pytest.raises(nosd.InputError, match="too few states"):
        in_d_shell(wfnsym, (2, 0), nroots=nroots)
