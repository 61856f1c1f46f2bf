import json

import numpy as np
import pytest
from pyscf import fci
from scipy.special import entr

import nosd_torch as nosd
from nosd_torch.cli.main import main
from tests import systems


@pytest.mark.parametrize("options", [{}, {"total_spin": 1}])
def test_the_analysis_is_that_of_the_dense_vector(options):
    ham = nosd.Hamiltonian.hubbard(4, 6.0, periodic=False)
    psi = systems.random_state(ham, **options)
    found = nosd.analyse(psi, ham, groups={"left": [0, 1], "right": [2, 3]})
    vector = nosd.fci_vector(psi).real.numpy()
    strings = fci.cistring.make_strings(range(4), 2)
    first_site = (strings[:, None] & 1) + 2 * (strings & 1)
    weights = np.bincount(first_site.ravel(), vector.ravel() ** 2)
    assert found["orbital_entropies"][0] == pytest.approx(entr(weights).sum())
    assert found["configurations"][0]["weight"] == pytest.approx((vector**2).max())
    left = fci.spin_op.spin_square(vector.copy(), 4, (2, 2), mo_coeff=np.eye(4)[:2])[0]
    assert found["local_spins"][0]["spin_square"] == pytest.approx(left)
    assert np.sum(found["spin_correlations"]) == pytest.approx(nosd.spin_square(psi))


def test_the_command_finds_the_local_spins_of_a_broken_bond(tmp_path, capsys):
    nosd.solve(systems.molecule("H 0 0 0; H 0 0 5"), 2, out=tmp_path)
    assert main(["inspect", str(tmp_path), "--analyse", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    singlet = np.array([[3, -3], [-3, 3]]) / 4
    assert np.array(found["spin_correlations"]) == pytest.approx(singlet, abs=1e-3)
    assert {x["occupation"] for x in found["configurations"]} == {"20", "02"}
    assert (tmp_path / "analysis.png").exists()
    assert main(["inspect", str(tmp_path), "--group", "bonding=1"]) == 0
    assert "bonding" in capsys.readouterr().out
    assert main(["inspect", str(tmp_path), "--group", "far=2-9"]) == 2
