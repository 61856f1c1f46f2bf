import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyscf import fci

from nosd_torch.system.meanfield.small_ci import Shell, ci_matrix, low_determinants
from tests import systems


@given(st.integers(1, 3), st.integers(0, 2), st.integers(0, 3))
def test_a_complete_space_has_the_spectrum_of_full_ci(up, down, seed):
    ham = systems.random_hamiltonian(4, (2, 2), seed)
    first = min(4, up + down)
    shells = [Shell(range(2), 0.0, first), Shell(range(2, 4), 1.0, up + down - first)]
    strings, _ = low_determinants(shells, up, budget=1000)
    exact = fci.direct_spin1.pspace(*systems.random_integrals(4, seed), 4, (up, down))[1]
    found = np.linalg.eigvalsh(ci_matrix(ham.integrals, strings))
    assert found == pytest.approx(np.linalg.eigvalsh(exact) + ham.integrals.core)


def test_a_cut_space_has_all_singles_before_any_double():
    levels = [-1.0, -0.1, 0.1, 5.0]
    shells = [Shell(range(k, k + 1), x, 2 * (x < 0)) for k, x in enumerate(levels)]
    strings, ranks = low_determinants(shells, 2, budget=13)
    assert (ranks == 1).sum() == 8 and len(strings) <= 13
    assert strings[ranks == 2][0].tolist() == [True, False, True, False] * 2
