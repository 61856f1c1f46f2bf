"""Real space refuses every Hamiltonian that its local energy would not reproduce."""

import numpy as np
import pytest
from pyscf import gto, mcscf, qmmm, scf

import nosd_torch as nosd
from nosd_torch import vmc
from nosd_torch.errors import NosdWarning


def hydrogen(**options):
    return gto.M(atom="H 0 0 0; H 0 0 0.74", basis="6-31g", verbose=0, **options)


def changed(mf, **attributes):
    vars(mf).update(attributes)
    return mf


def in_a_field(mol):
    hcore = scf.hf.get_hcore(mol) + 1e-3 * mol.intor("int1e_r")[2]
    return changed(scf.RHF(mol), get_hcore=lambda *_: hcore)


def in_a_field_on_one_spin(mol):
    hcore = scf.hf.get_hcore(mol)
    both = np.array([hcore, hcore + 1e-3 * mol.intor("int1e_r")[2]])
    mf = changed(scf.UHF(mol).run(), get_hcore=lambda *_: both)
    density = mf.make_rdm1()
    return changed(mf, e_tot=mf.e_tot + ((both[1] - hcore) * density[1]).sum())


MEAN_FIELDS = {
    "point charge": lambda mol: qmmm.mm_charge(scf.RHF(mol), [[0, 0, 3.0]], [0.5]).run(),
    "field": lambda mol: in_a_field(mol).run(),
    "field on one spin": in_a_field_on_one_spin,
    "x2c": lambda mol: scf.RHF(mol).x2c().run(),
    "constant": lambda mol: changed(scf.RHF(mol), energy_nuc=lambda: 1.0).run(),
    "scaled repulsion": lambda mol: changed(scf.RHF(mol), _eri=0.9 * mol.intor("int2e")).run(),
}


def sampler_for(ham):
    psi = nosd.SlaterSum.from_reference(ham, 1, symmetry="none")
    return vmc.Sampler(vmc.RealSpace(psi, ham), ham, 4, burn_in=0)


@pytest.mark.parametrize("name", MEAN_FIELDS)
def test_a_further_term_is_refused(name):
    ham = nosd.Hamiltonian.from_pyscf(MEAN_FIELDS[name](hydrogen()))
    with pytest.raises(nosd.InputError, match="Coulomb's law and ECPs.*occupation space"):
        sampler_for(ham)


def test_fitted_integrals_are_sampled_with_a_warning():
    mf = scf.RHF(hydrogen()).density_fit(auxbasis="def2-svp-ri").run()
    ham = nosd.Hamiltonian.from_pyscf(mcscf.CASCI(mf, 2, 2))
    with pytest.warns(NosdWarning, match="density-fitted"):
        sampler_for(ham)
