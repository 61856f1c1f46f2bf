"""The quick Coulomb and exchange matrices of a density fit, against PySCF's own."""

import numpy as np
import pytest
from pyscf import df

from nosd_torch.system.meanfield.fitting import QuickFitting
from tests import systems


@pytest.mark.parametrize("spin", [0, 2])
def test_fields_are_those_of_pyscf_with_or_without_orbitals(spin):
    mf = systems.mean_field(systems.WATER, "6-31g", spin)
    density = mf.make_rdm1()
    indefinite = np.array(density) - mf.get_init_guess(key="1e")
    for matrix in (density, np.array(density), indefinite):
        expected = df.DF(mf.mol, "weigend").get_jk(np.array(matrix))
        found = QuickFitting(mf.mol, "weigend").get_jk(matrix)
        np.testing.assert_allclose(found, expected, atol=1e-10)
