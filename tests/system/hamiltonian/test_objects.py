"""PySCF objects that carry their own electrons, integrals or further terms."""

import numpy as np
import pytest
from pyscf import ao2mo, dft, fci, gto, lib, mcscf, scf

import nosd_torch as nosd
from tests import dense, systems
from tests.system.hamiltonian.test_sources import mol

strict = pytest.mark.filterwarnings("error::nosd_torch.errors.NosdWarning")


def lowest(source, **options):
    return dense.spectrum(nosd.Hamiltonian.from_pyscf(source, **options))[0]


@strict
def test_an_rohf_with_its_own_electrons():
    mf = scf.ROHF(mol("C 0 0 0")).set(nelec=(4, 2)).run()
    ham = nosd.Hamiltonian.from_pyscf(mf)
    assert ham.n_electrons == ham.molecule.build().nelec == (4, 2)
    assert dense.spectrum(ham)[0] == pytest.approx(systems.full_ci("C 0 0 0", spin=2), abs=1e-9)


@strict
@pytest.mark.parametrize("frozen", [0, 1])
@pytest.mark.parametrize("sigma", [0.05, 0.3])
def test_a_smeared_uhf_keeps_its_electrons(sigma, frozen):
    mf = scf.addons.smearing(scf.UHF(mol("O 0 0 0; H 0 0 0.97", spin=1)), sigma=sigma).run()
    assert nosd.Hamiltonian.from_pyscf(mf, frozen=frozen).n_electrons == (5 - frozen, 4 - frozen)


@strict
def test_own_integrals_reach_the_frozen_core():
    mf = scf.RHF(mol(systems.LIH))
    mf._eri = 0.8 * mf.mol.intor("int2e", aosym="s8")
    assert lowest(mf.run(), frozen=1) == pytest.approx(mcscf.CASCI(mf, 5, 2).kernel()[0], abs=1e-9)


@pytest.mark.parametrize("kind", [scf.hf.RHF, dft.rks.RKS])
def test_an_interaction_of_its_own_is_refused(kind):
    class Screened(kind):
        def get_jk(self, *arguments, **options):
            return [x if x is None else 0.9 * x for x in super().get_jk(*arguments, **options)]

    with pytest.raises(nosd.InputError, match="differs by .* get_jk"):
        nosd.Hamiltonian.from_pyscf(Screened(mol(systems.LIH)).run())


def test_dispersion_and_other_terms_are_named_with_their_size():
    mf = scf.RHF(mol(systems.LIH)).set(disp="d3bj")
    mf.get_dispersion = lambda *_, **__: -0.0125  # stands in for the optional D3 library
    with pytest.warns(nosd.NosdWarning, match="dispersion.*left out.*-0.012500"):
        assert lowest(mf.run()) == pytest.approx(systems.full_ci(systems.LIH), abs=1e-9)
    mf.disp = None
    with pytest.warns(nosd.NosdWarning, match="-0.012500"):
        nosd.Hamiltonian.from_pyscf(mf)


@strict
@pytest.mark.parametrize("kind", [mcscf.CASCI, mcscf.CASSCF])
@pytest.mark.parametrize("electrons", [4, (3, 1)])
def test_an_active_space(kind, electrons):
    mc = kind(scf.RHF(mol(systems.WATER, "6-31g")).run(), 4, electrons).run()
    assert lowest(mc) == pytest.approx(mc.e_tot, abs=1e-7)


RECTANGLE = "H 0.5 0.8 0; H -0.5 0.8 0; H 0.5 -0.8 0; H -0.5 -0.8 0"


def triplet_in(atoms, symmetry, irrep):
    molecule = gto.M(atom=atoms, spin=2, symmetry=symmetry, verbose=0)
    mc = mcscf.CASCI(scf.ROHF(molecule).run(), 4, 4)
    mc.fcisolver.wfnsym = irrep
    return mc.run()


@pytest.mark.parametrize(
    "atoms, symmetry, irrep",
    [
        ("H 0.5 0 0; H -0.5 0 0; H 0.9 0 1; H -0.9 0 1", "C2v", "B1"),
        (RECTANGLE, "D2h", "B1g"),
        (RECTANGLE, "D2h", "B3u"),
        (RECTANGLE, True, "B2u"),
    ],
)
def test_wfnsym_refers_to_the_axes_of_its_molecule(atoms, symmetry, irrep):
    mc = triplet_in(atoms, symmetry, irrep)
    result = nosd.solve(nosd.Hamiltonian.from_pyscf(mc), 4, target=mc.e_tot + 5e-7)
    assert result.energy == pytest.approx(mc.e_tot, abs=1e-6)


def test_wfnsym_of_a_subgroup_is_not_taken_for_its_namesake():
    with pytest.warns(nosd.NosdWarning, match="names no irrep"):
        assert nosd.Hamiltonian.from_pyscf(triplet_in(RECTANGLE, "C2h", "Ag")).stated_irrep is None


@strict
def test_a_model_held_as_cholesky_vectors():
    h, vectors = -np.eye(4, k=1) - np.eye(4, k=-1), np.array([np.diag(x) for x in 2 * np.eye(4)])
    model = gto.M(verbose=0).set(nelectron=4, incore_anyway=True)
    mf = scf.RHF(model).density_fit()
    mf.get_hcore, mf.get_ovlp = lambda *_: h, lambda *_: np.eye(4)
    mf.with_df._cderi = lib.pack_tril(vectors)
    eri = ao2mo.restore(1, mf.with_df._cderi.T @ mf.with_df._cderi, 4)
    expected = fci.direct_spin1.kernel(h, eri, 4, (2, 2))[0]
    assert lowest(mf.run(init_guess="1e")) == pytest.approx(expected, abs=1e-9)


def test_a_valence_basis_without_its_potential_warns():
    with pytest.warns(nosd.NosdWarning, match="core electrons of Be.*`ecp`"):
        nosd.Hamiltonian.from_pyscf(scf.RHF(mol("Be 0 0 0", "sbkjc")).run())


@strict
@pytest.mark.parametrize("options", [{"basis": "sbkjc", "ecp": "sbkjc"}, {"basis": "sto-3g"}])
def test_a_basis_that_fits_its_atom_does_not_warn(options):
    nosd.Hamiltonian.from_pyscf(scf.RHF(mol("Be1 0 0 0; ghost-Be 0 0 2", **options)).run())


def test_ghf_is_refused_by_name():
    with pytest.raises(nosd.InputError, match="GHF"):
        nosd.Hamiltonian.from_pyscf(scf.GHF(mol(systems.LIH)).run())


def test_orbitals_of_a_nearly_symmetric_molecule_are_made_orthonormal():
    mf = scf.RHF(mol("H 0 0 0; H 0 0 1; H 0 0 2; H 0 0 3.000004", symmetry=True)).run()
    assert abs(mf.mo_coeff.T @ mf.get_ovlp() @ mf.mo_coeff - np.eye(4)).max() > 1e-7
    exact = fci.FCI(scf.RHF(mol(mf.mol.atom)).run()).kernel()[0]
    assert lowest(mf) == pytest.approx(exact, abs=1e-9)
