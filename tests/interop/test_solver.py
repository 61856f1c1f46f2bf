"""Each feature of the CASSCF solver, against PySCF's own."""

import numpy as np
import pytest
from pyscf import fci, gto, mcpdft, mcscf, mrpt, scf, solvent

import nosd_torch as nosd
from nosd_torch.interop import active_space, ci_state, nevpt_hooks
from tests import systems

WATER = systems.mean_field(systems.WATER)


def plain():
    return scf.RHF(gto.M(atom=systems.LIH, basis="sto-3g", verbose=0)).run()


def both(make, prepare=lambda mc: None):
    """Run the same object with our solver and with PySCF's."""
    ours, theirs = make(), make()
    ours.fcisolver = nosd.FCISolver(ours.mol, n_dets=8)
    for mc in (ours, theirs):
        prepare(mc)
        mc.kernel()
    np.testing.assert_allclose(ours.e_tot, theirs.e_tot, atol=1e-4, rtol=0)
    return ours, theirs


@pytest.mark.parametrize(
    "prepare",
    [
        lambda mc: mc.fcisolver.set(wfnsym="B1"),
        lambda mc: mc.fcisolver.set(spin=2, wfnsym="A1"),
        lambda mc: mc.fix_spin_(ss=0, shift=1).fcisolver.set(wfnsym="B1"),
        lambda mc: mc.fix_spin_(ss=2, shift=1).fcisolver.set(wfnsym="B1"),
        lambda mc: mc.state_specific_(1),
    ],
)
def test_the_settings_that_choose_a_state(prepare):
    both(lambda: mcscf.CASCI(WATER, 4, 4), prepare)


def test_a_state_average_and_its_transition_densities():
    ours, theirs = both(
        lambda: mcscf.CASSCF(plain(), 2, 2),
        lambda mc: mc.fix_spin_(ss=0).state_average_([0.5, 0.5]),
    )
    np.testing.assert_allclose(ours.e_states, theirs.e_states, atol=1e-4)
    vectors = [np.asarray(x) for x in ours.ci]
    found, expected = (
        nosd.FCISolver().trans_rdm12(*ours.ci),
        fci.direct_spin1.trans_rdm12(*vectors, 2, 2),
    )
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-8)


def test_a_weight_of_zero_leaves_the_states_well_conditioned():
    """PySCF's orbitals swing wildly here, and warm starts alone end in cancelling determinants."""
    mf = systems.mean_field("Li 0 0 0; H 0 0 2.6", "6-31g")
    mc = mcscf.CASSCF(mf, 2, 2).set(fcisolver=nosd.FCISolver(n_dets=4), max_cycle_macro=5)
    mc.fix_spin_(ss=0).state_average_([0, 1.0]).run()
    exact = mcscf.CASCI(mf, 2, 2).fix_spin_(ss=0, shift=1)
    exact.fcisolver.nroots = 2
    np.testing.assert_allclose(mc.e_states, exact.kernel(mc.mo_coeff)[0], atol=1e-4, rtol=0)
    assert max(np.abs(x.coeffs.tolist()).max() for x in mc.ci) < 1e3


@pytest.mark.parametrize(
    "kind, ncas, nelec",
    [(mcscf.CASSCF, 2, 0), (mcscf.CASCI, 1, 0), (mcscf.CASCI, 1, 2), (mcscf.CASCI, 2, 4)],
)
def test_an_active_space_with_one_determinant(kind, ncas, nelec):
    mc = kind(plain(), ncas, nelec).set(fcisolver=nosd.FCISolver(2)).run()
    assert mc.e_tot == pytest.approx(-7.861865, abs=1e-6) and mc.converged
    assert np.trace(mc.make_rdm1() @ mc.mol.intor("int1e_ovlp")) == pytest.approx(4)


def test_without_wfnsym_the_irrep_is_pyscfs():
    def rotate(mc):  # PySCF then sets no wfnsym, and its solver keeps the first determinant's
        mc.mo_coeff = -WATER.mo_coeff
        mc.fcisolver.nroots = 2

    ours, _ = both(lambda: mcscf.CASCI(WATER, 3, 4), rotate)
    assert ours.fcisolver.wfnsym is None


def test_an_average_over_spins():
    energies = []
    for kind in (lambda mol: nosd.FCISolver(mol, 4), fci.direct_spin1.FCI):
        mf = plain()
        solvers = [kind(mf.mol).set(spin=spin) for spin in (0, 2)]
        energies.append(
            mcscf.state_average_mix_(mcscf.CASSCF(mf, 2, 2), solvers, [0.5, 0.5]).run().e_states
        )
    np.testing.assert_allclose(*energies, atol=1e-4)


def test_multi_state_pdft():
    """PySCF mixes the dense vectors by angles that it takes from the transition densities."""
    energies = []
    for solver in (nosd.FCISolver(2), fci.direct_spin1.FCI()):
        mc = mcpdft.CASCI(plain(), "tPBE", 2, 2, grids_level=0).set(fcisolver=solver)
        energies.append(mc.fix_spin_(ss=0).multi_state([0.5, 0.5], "xms").run().e_states)
    np.testing.assert_allclose(*energies, atol=1e-5, rtol=0)


def test_a_solvent():
    both(lambda: solvent.PCM(mcscf.CASCI(plain(), 2, 2)))


def test_nevpt2():
    ours, theirs = both(lambda: mcscf.CASCI(systems.mean_field(systems.WATER, "6-31g"), 4, 4))
    assert mrpt.NEVPT(ours).kernel() == pytest.approx(mrpt.NEVPT(theirs).kernel(), abs=1e-4)


def test_unrestricted_orbitals():
    mf = scf.UHF(gto.M(atom="O 0 0 0; H 0 0 1", spin=1, verbose=0)).run()
    both(lambda: mcscf.UCASCI(mf, 3, 3))


def test_a_checkpoint_and_warm_calls(tmp_path, monkeypatch):
    warm = []

    def solve(*args, **options):
        warm.append("start" in options)
        return nosd.solve(*args, **options)

    monkeypatch.setattr(active_space, "solve", solve)
    ours, _ = both(
        lambda: mcscf.CASSCF(plain(), 2, 2),
        lambda mc: mc.set(chk_ci=True, chkfile=str(tmp_path / type(mc.fcisolver).__module__)),
    )
    assert len(warm) > 2 and all(warm[1:])
    again = mcscf.CASSCF(ours._scf, 2, 2).set(fcisolver=nosd.FCISolver(4)).update(ours.chkfile)
    np.testing.assert_allclose(again.make_rdm1(), ours.make_rdm1(), atol=1e-6)
    assert again.kernel()[0] == pytest.approx(ours.e_tot, abs=1e-6)


def test_what_is_not_supported_is_named():
    mc = mcscf.CASSCF(plain(), 2, 2).set(fcisolver=nosd.FCISolver(2))
    with pytest.raises(nosd.InputError, match="newton"):
        mc.newton().kernel()
    with pytest.raises(nosd.InputError, match="gradients of a state average"):
        mcscf.CASSCF(plain(), 2, 2).set(
            fcisolver=nosd.FCISolver(2), max_cycle_macro=1
        ).state_average_().run().Gradients().kernel(state=0)
    with pytest.warns(nosd.NosdWarning, match="pspace_size"):
        mcscf.CASCI(plain(), 2, 2).run(fcisolver=nosd.FCISolver(2).set(pspace_size=9))
    with pytest.raises(nosd.InputError, match="symmetry=True"):
        mcscf.CASCI(plain(), 2, 2).run(fcisolver=nosd.FCISolver(2).set(wfnsym="A1"))


@pytest.mark.parametrize(
    "kind, spin, wfnsym",
    [
        (mcscf.CASCI, 0, "A1g"),
        (mcscf.CASCI, 0, "E2gx"),
        (mcscf.CASCI, 2, "E2uy"),
        (mcscf.CASCI, 2, "A1u"),
        (mcscf.CASSCF, 0, "A1g"),
    ],
)
def test_sigma_is_told_from_delta(kind, spin, wfnsym):
    mol = gto.M(atom="O 0 0 0; O 0 0 1.21", basis="6-31g", spin=2, symmetry=True, verbose=0)
    mf = scf.ROHF(mol).run()
    electrons = 4 + spin // 2, 4 - spin // 2
    both(lambda: kind(mf, 6, electrons), lambda mc: mc.fcisolver.set(wfnsym=wfnsym, spin=spin))


def test_pyscfs_nevpt2_needs_no_dense_vector(monkeypatch):
    monkeypatch.setattr(nevpt_hooks, "_MOST_DENSE_ORBITALS", 0)
    monkeypatch.setattr(ci_state, "MAX_STRINGS", 0)
    mc = mcscf.CASCI(systems.mean_field(systems.WATER, "6-31g"), 5, 6)
    mc.fcisolver = nosd.FCISolver(n_dets=2, steps=3)
    mc.kernel()
    ours = nosd.nevpt2(mc.ci, nosd.Hamiltonian.from_pyscf(mc))
    assert mrpt.NEVPT(mc).kernel() == pytest.approx(ours, abs=1e-8)


def test_the_automatic_size_grows_within_casscf():
    mf = systems.mean_field(systems.chain(6, 1.1), "6-31g")
    mc = mcscf.CASSCF(mf, 6, 6)
    mc.fcisolver = nosd.FCISolver(n_dets="auto", symmetry="point,flip")
    assert mc.kernel()[0] == pytest.approx(mcscf.CASSCF(mf, 6, 6).kernel()[0], abs=5e-5)
    assert mc.ci.n_dets > 4
