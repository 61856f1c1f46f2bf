"""Forces and NEVPT2 that the time limit cuts short are stored, and a resumption finishes them."""

import time

import numpy as np
import pytest

import nosd_torch as nosd
from nosd_torch.driver import loop
from nosd_torch.driver.signals import Interrupted
from nosd_torch.solver.run import finishing
from tests import systems


@pytest.fixture
def ham():
    return nosd.Hamiltonian.from_pyscf(systems.mean_field(systems.LIH), active=(2, 2))


def resumed_until_done(job, monkeypatch, pieces):
    """The results of calls whose time runs out after so many pieces of the finishing work."""

    def short_of_time(work, stop):
        def counted(report):
            done.append(report)
            if len(done) >= pieces:
                raise Interrupted("time")
            return report

        return loop.reporting(loop.droppable(work, stop), counted)

    monkeypatch.setattr(finishing, "droppable", short_of_time)
    results = []
    while not results or results[-1].stopped_by == "time":
        done = []
        results.append(job(resume=bool(results)))
        assert len(results) < 30
    assert len(results) > 2
    return results


@pytest.mark.parametrize(
    "options, pieces", [({"nevpt2": True}, 3), ({"forces": True, "casscf": True}, 4)]
)
def test_a_run_goes_on_where_its_time_ran_out(ham, options, pieces, tmp_path, monkeypatch):
    options |= {"n_dets": 2, "steps": 3, "tolerance": 1e-3}
    whole = nosd.solve(ham, **options)
    with pytest.warns(nosd.NosdWarning, match="time ran out"):
        first, *_, last = resumed_until_done(
            lambda resume: nosd.solve(ham, out=tmp_path, resume=resume, **options),
            monkeypatch,
            pieces,
        )
    assert first.forces is None and first.nevpt2 is None and not first.converged
    assert (last.steps, last.stopped_by) == (whole.steps, whole.stopped_by)
    assert last.nevpt2 == pytest.approx(whole.nevpt2, abs=1e-9)
    assert np.array(last.forces or 0) == pytest.approx(np.array(whole.forces or 0), abs=2e-5)


def test_a_spectrum_goes_on_where_its_time_ran_out(ham, tmp_path, monkeypatch):
    whole = nosd.spectrum(ham, triplets=1, nevpt2=True)
    *_, last = resumed_until_done(
        lambda resume: nosd.spectrum(ham, triplets=1, nevpt2=True, out=tmp_path, resume=resume),
        monkeypatch,
        5,
    )
    expected = [x.result.total_energy for x in whole.states]
    assert [x.result.total_energy for x in last.states] == pytest.approx(expected, abs=1e-9)


def test_casscf_gets_on_under_a_limit_that_is_shorter_than_a_round(tmp_path, monkeypatch):
    ham = nosd.Hamiltonian.from_pyscf(
        systems.mean_field(systems.chain(2, 0.74), "6-31g"), active=(2, 2)
    )
    whole, clock = nosd.solve(ham, 2, casscf=True), [0.0]

    def second_passes(step):
        clock[0] += 1

    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    for _ in range(4):
        found = nosd.solve(
            ham, 2, casscf=True, max_time=8, callback=second_passes, out=tmp_path, resume=True
        )
        assert found.converged or found.stopped_by == "time"
    assert found.energy == pytest.approx(whole.energy, abs=1e-3) and whole.energy < -1.146
