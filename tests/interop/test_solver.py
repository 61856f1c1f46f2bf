"""Each feature of the CASSCF solver, against PySCF's own."""

import numpy as np
import pytest
from pyscf import fci, gto, mcscf, mrpt, scf, solvent

import nosd_torch as nosd
from nosd_torch.hamiltonian import hamiltonian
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
    sign = np.sign(np.vdot(found[0], expected[0]))
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(sign * a, b, atol=1e-8)


def test_an_average_over_spins():
    energies = []
    for kind in (lambda mol: nosd.FCISolver(mol, 4), fci.direct_spin1.FCI):
        mf = plain()
        solvers = [kind(mf.mol).set(spin=spin) for spin in (0, 2)]
        energies.append(
            mcscf.CASSCF(mf, 2, 2).state_average_mix_(solvers, [0.5, 0.5]).run().e_states
        )
    np.testing.assert_allclose(*energies, atol=1e-4)


def test_a_solvent():
    both(lambda: solvent.PCM(mcscf.CASCI(plain(), 2, 2)))


def test_nevpt2():
    ours, theirs = both(lambda: mcscf.CASCI(systems.mean_field(systems.WATER, "6-31g"), 4, 4))
    assert mrpt.NEVPT(ours).kernel() == pytest.approx(mrpt.NEVPT(theirs).kernel(), abs=1e-4)


def test_unrestricted_orbitals():
    mf = scf.UHF(gto.M(atom="O 0 0 0; H 0 0 1", spin=1, verbose=0)).run()
    both(lambda: mcscf.UCASCI(mf, 3, 3))


def test_a_checkpoint_and_warm_calls(tmp_path, monkeypatch):
    searches, search = [], hamiltonian.find_reference
    monkeypatch.setattr(
        hamiltonian, "find_reference", lambda *x, **k: searches.append(1) or search(*x, **k)
    )
    ours, _ = both(
        lambda: mcscf.CASSCF(plain(), 2, 2),
        lambda mc: mc.set(chk_ci=True, chkfile=str(tmp_path / type(mc.fcisolver).__module__)),
    )
    assert len(searches) == 1
    again = mcscf.CASSCF(ours._scf, 2, 2).set(fcisolver=nosd.FCISolver(4)).update(ours.chkfile)
    np.testing.assert_allclose(again.make_rdm1(), ours.make_rdm1(), atol=1e-6)
    assert again.kernel()[0] == pytest.approx(ours.e_tot, abs=1e-6)


def test_what_is_not_supported_is_named():
    mc = mcscf.CASSCF(plain(), 2, 2).set(fcisolver=nosd.FCISolver(2))
    with pytest.raises(nosd.InputError, match="newton"):
        mc.newton().kernel()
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
