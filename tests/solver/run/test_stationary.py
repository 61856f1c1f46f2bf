"""The forces of one root among several are the slope of its energy, however poor the roots are."""

from itertools import islice

import numpy as np
import pytest
import torch
from pyscf import gto, scf

import nosd_torch as nosd
from nosd_torch.ansatz.edit import rotated
from nosd_torch.driver.loop import finished
from nosd_torch.solver.run.stationary import Convergence, converged_roots
from nosd_torch.system.hamiltonian.compare import orbital_map

STEP = 1e-3  # bohr


def trihydrogen(shift=0.0):
    atoms = [("H", (0, 0, shift)), ("H", (0, 0.3, 1.9)), ("H", (0, 2.4, 2.6))]
    mol = gto.M(atom=atoms, unit="bohr", basis="6-31g", charge=1, verbose=0)
    return nosd.Hamiltonian.from_pyscf(scf.RHF(mol).run(conv_tol=1e-12))


def single_determinants(ham, count):
    return [nosd.SlaterSum.from_reference(ham, 1, symmetry="flip", seed=k) for k in range(count)]


def test_the_forces_of_poor_roots_are_the_slopes_of_their_energies():
    ham, rule = trihydrogen(), Convergence()
    highest = finished(converged_roots(single_determinants(ham, 3), ham, rule, 2, {}))
    roots = highest.roots

    def energies(shift):
        moved = trihydrogen(shift)
        starts = [rotated(x, orbital_map(ham, moved)) for x in roots]
        states = finished(converged_roots(starts, moved, rule, 2, {})).states
        return np.array([nosd.energy(x, moved).item() for x in states])

    slopes = (energies(STEP) - energies(-STEP)) / (2 * STEP)
    for root, found in ((2, highest), (0, finished(converged_roots(roots, ham, rule, 0, {})))):
        assert found.is_converged
        assert found.forces()[0, 2] == pytest.approx(-slopes[root], abs=3e-5)
        with pytest.warns(nosd.NosdWarning, match="not stationary"):
            alone = nosd.forces(found.states[root], ham)
        assert abs(alone[0, 2] + slopes[root]) > 2e-4


def test_too_few_steps_fail_the_check():
    ham = trihydrogen()
    work = converged_roots(single_determinants(ham, 1), ham, Convergence(most_steps=2), 0, {})
    with pytest.warns(nosd.NosdWarning, match="gradient norm"):
        assert not finished(work).is_converged


def test_work_that_is_stored_after_every_few_steps_ends_on_the_same_forces(tmp_path):
    ham = trihydrogen()
    arguments = single_determinants(ham, 2), ham, Convergence(), 1
    whole, kept, lines = finished(converged_roots(*arguments, {})), {}, []
    while some := list(islice(converged_roots(*arguments, kept), 8)):
        lines += some
        torch.save(kept, tmp_path / "kept.pt")
        kept = torch.load(tmp_path / "kept.pt", weights_only=True)
    assert sum("response" in x for x in lines) > 8
    found = finished(converged_roots(*arguments, kept))
    assert found.is_converged and found.forces() == pytest.approx(whole.forces(), abs=3e-5)
