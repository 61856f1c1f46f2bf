import pytest
import torch
from pyscf import gto, scf

import nosd_torch as nosd
from nosd_torch.system.meanfield.reference import minimise
from tests import systems


@pytest.mark.parametrize("kind, n_sets", [(scf.ROHF, 1), (scf.UHF, 2)])
def test_descent_from_rotated_orbitals_finds_pyscfs_minimum(kind, n_sets):
    mol = gto.M(atom=systems.chain(3, 1.1), basis="6-31g", spin=1, verbose=0)
    ham = nosd.Hamiltonian.from_pyscf(scf.ROHF(mol).run())
    kick = 0.2 * torch.randn(
        n_sets, 6, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0)
    )
    found = minimise(ham.integrals, ham.n_electrons, tuple(torch.linalg.matrix_exp(kick - kick.mT)))
    assert found.energy == pytest.approx(kind(mol).run(conv_tol=1e-12).e_tot, abs=1e-9)
