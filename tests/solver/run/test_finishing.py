"""Forces and NEVPT2 that the time limit cuts short are stored, and a resumption finishes them."""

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
