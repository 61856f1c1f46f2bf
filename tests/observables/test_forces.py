"""Analytic forces, against finite differences of PySCF's exact energies."""

import numpy as np
import pytest
from pyscf import fci, gto, lo, mcscf, qmmm, scf

import nosd_torch as nosd
from nosd_torch.optim.lbfgs import RestrainedLBFGS
from tests import systems

STEP = 1e-3  # bohr
BENT = "Be 0 0 0; H 0 0.3 1.3; H 0.2 1.2 -0.6"
CASES = {  # the molecule, the Hamiltonian's options, and those of the run
    "whole": ({"atom": "H 0 0 0; H 0 0.2 0.9; H 0.9 0 0.2", "spin": 1}, {}, {}),
    "frozen core": ({"atom": systems.LIH}, {"frozen": 1}, {}),
    "frozen core of ROHF": ({"atom": systems.LIH, "spin": 2}, {"frozen": 1}, {}),
    "core potential": (
        {"atom": "Na 0 0 0; H 0 0 2", "basis": "lanl2dz", "ecp": {"Na": "lanl2dz"}},
        {"active": (2, 3)},
        {},
    ),
    "active space of ROHF": ({"atom": BENT, "spin": 1, "charge": 1}, {"active": (1, 3)}, {}),
    "excited root": ({"atom": BENT}, {"active": (2, 2)}, {"roots": 2}),
    "CASSCF": ({"atom": BENT}, {"active": (2, 2)}, {"casscf": True}),
    "X2C and density fitting": ({"atom": systems.LIH}, {"active": (2, 2)}, {}),
}  # fmt: skip


def solved_mean_field(mol, name):
    mf = scf.RHF(mol)
    if "X2C" in name:
        mf = mf.x2c().density_fit("def2-universal-jkfit")
    return mf.run(conv_tol=1e-13, conv_tol_grad=1e-9, max_cycle=200)


@pytest.mark.parametrize("name", CASES)
def test_forces_are_the_slope_of_the_exact_energy(name):
    atoms, space, options = CASES[name]
    mol = gto.M(**{"basis": "sto-3g", "verbose": 0} | atoms)
    ham = nosd.Hamiltonian.from_pyscf(solved_mean_field(mol, name), **space)
    result = nosd.solve(ham, 2, forces=True, steps=20, **options)
    root = len(result.states) - 1
    found = nosd.forces(result.states[root], result.hamiltonian)
    direction = np.random.default_rng(0).normal(size=found.shape)

    def exact(length):
        moved = mol.set_geom_(mol.atom_coords() + length * direction, "bohr", inplace=False)
        method = mcscf.CASSCF if options.get("casscf") else mcscf.CASCI
        mc = method(solved_mean_field(moved, name), ham.n_orbitals, ham.n_electrons)
        if root:
            mc.fcisolver = fci.direct_spin0.FCI(moved).set(nroots=root + 1)
        mc.conv_tol = 1e-12
        start = None
        if options.get("casscf"):  # it has several minima, and the slope is that of ours
            space = result.hamiltonian.molecule.orbitals
            ours = np.hstack([space.core, space.active, space.external])
            start = lo.orth.vec_lowdin(ours, moved.intor("int1e_ovlp"))
        return np.atleast_1d(mc.kernel(start)[0])[root]

    slope = (exact(STEP) - exact(-STEP)) / (2 * STEP)
    assert -np.vdot(found, direction) == pytest.approx(slope, abs=1e-5)
    assert abs(found.sum(0)).max() < 1e-7
    assert root or np.array(result.summary()["forces"]) == pytest.approx(found)


def test_a_price_on_cancellation_trades_it_against_the_energy():
    ham = systems.molecule(systems.LIH)
    found = []
    for price in (0.0, 1e-2):
        optimizer = RestrainedLBFGS(nosd.SlaterSum.from_reference(ham, 2), ham, price)
        energies = [optimizer.step() for _ in range(60)]
        found.append((energies[-1], optimizer.cancellation))
    (free, cancelled), (restrained, less_cancelled) = found
    assert free < restrained < free + 1e-2 * (cancelled - less_cancelled)


def test_an_unconverged_state_gets_a_warning():
    ham = systems.molecule(systems.LIH)
    with pytest.warns(nosd.NosdWarning, match="not stationary"):
        nosd.forces(nosd.SlaterSum.from_reference(ham, 2), ham)


def test_what_has_no_forces_is_refused_by_name():
    mf = systems.mean_field("Li 0 0 0; H 0 0 2.5", "6-31g")
    charged = qmmm.add_mm_charges(scf.RHF(mf.mol), [(0, 0, 5)], [0.3]).run()
    for ham, options, message in [
        (nosd.Hamiltonian.hubbard(2, 1.0), {}, "needs atoms"),
        (nosd.Hamiltonian.from_pyscf(charged), {}, "point charges"),
        (nosd.Hamiltonian.from_pyscf(mf, active=(2, 2)), {"nevpt2": True}, "gradient of NEVPT2"),
    ]:
        with pytest.raises(nosd.InputError, match=message):
            nosd.solve(ham, forces=True, **options)
    ham = nosd.Hamiltonian.from_pyscf(mf, active="auto")
    with pytest.raises(nosd.InputError, match="casscf=True"):
        nosd.forces(nosd.SlaterSum.from_reference(ham, 1), ham)


def test_a_state_that_only_a_spin_penalty_holds_up_has_no_forces():
    ham = systems.molecule("O 0 0 0; H 0 0 1", charge=1)
    with pytest.raises(nosd.InputError, match="falls to another spin"):
        nosd.solve(ham, 2, symmetry="none", spin_penalty=0.3, steps=4, forces=True)
