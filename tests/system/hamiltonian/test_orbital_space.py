"""Core, active and external orbitals, in new records and in those of formats 1 and 2."""

import numpy as np
import pytest
import torch
from pyscf import mcscf, scf

import nosd_torch as nosd
from nosd_torch.system.hamiltonian.record import from_record, to_record
from tests import systems
from tests.stored import STORED
from tests.system.hamiltonian.test_sources import mol

NEARLY_DEPENDENT = "Li 0 0 0; H 0 0 1.6; ghost-H 0 0 1.60001"


def old_record(ham):
    record = to_record(ham)
    keys = ("description", "mo_coeff", "core_coeff", "hcore")
    return record | {"molecule": {key: record["molecule"][key] for key in keys}}


def assert_orthonormal(molecule, count):
    space = molecule.orbitals
    orbitals = np.hstack([space.core, space.active, space.external])
    metric = orbitals.T @ molecule.build().intor("int1e_ovlp") @ orbitals
    np.testing.assert_allclose(metric, np.eye(count), atol=1e-9)


def test_a_record_keeps_the_three_blocks_of_an_active_space():
    mc = mcscf.CASCI(systems.mean_field(systems.LIH), 2, 2).run()
    space = from_record(to_record(nosd.Hamiltonian.from_pyscf(mc))).molecule.orbitals
    blocks = (space.core, space.active, space.external)
    for block, expected in zip(blocks, np.split(mc.mo_coeff, [1, 3], axis=1), strict=True):
        np.testing.assert_allclose(block, expected, atol=1e-10)


def test_virtual_orbitals_that_are_not_orthonormal_are_rebuilt():
    mc = mcscf.CASCI(systems.mean_field(systems.LIH), 2, 2)
    mc.mo_coeff = mc.mo_coeff * (np.arange(6) < 3)
    assert_orthonormal(nosd.Hamiltonian.from_pyscf(mc).molecule, 6)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("atom", [systems.LIH, NEARLY_DEPENDENT])
def test_an_old_record_gets_its_external_orbitals_back(atom):
    mf = scf.RHF(mol(atom))
    if not hasattr(mf, "check_linear_dependency"):
        mf = scf.addons.remove_linear_dep_(mf)
    mc = mcscf.CASCI(mf.run(), 2, 2)
    molecule = from_record(old_record(nosd.Hamiltonian.from_pyscf(mc))).molecule
    assert_orthonormal(molecule, 6)
    overlaps = mf.mo_coeff[:, 3:].T @ mf.get_ovlp() @ molecule.orbitals.external
    np.testing.assert_allclose(np.linalg.svd(overlaps)[1], np.ones(3), atol=1e-8)

    whole = nosd.Hamiltonian.from_pyscf(mf, frozen=1)
    for ham in (whole, from_record(old_record(whole))):
        assert ham.molecule.orbitals.external.shape == (mf.mol.nao, 0)


@pytest.mark.parametrize("folder", ["run1", "run2"])
def test_the_stored_fixtures_open(folder):
    path = STORED / folder / "hamiltonian.pt"
    record = torch.load(path, weights_only=True)
    molecule = from_record(record).molecule
    assert_orthonormal(molecule, molecule.build().nao)
    np.testing.assert_array_equal(molecule.mo_coeff, record["molecule"]["mo_coeff"])
    np.testing.assert_array_equal(molecule.core_coeff, record["molecule"]["core_coeff"])
