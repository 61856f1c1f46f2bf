from types import SimpleNamespace

import numpy as np
import pytest
import torch
from pyscf import fci
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import nosd_torch as nosd
from nosd_torch.observables.second_order import LaplaceSecondOrder
from nosd_torch.solver.strategy.forecast import Forecast
from tests import systems

CHAIN = systems.chain(4, 1.0), "6-31g"
STRETCHED = systems.chain(8, 1.6), "sto-3g"


def check_error_bar(result, system):
    assert abs(result.estimate - systems.full_ci(*system)) < result.uncertainty
    assert result.estimate < result.energy and result.energy > systems.full_ci(*system)
    assert result.second_order == pytest.approx(
        nosd.second_order(result.state, result.hamiltonian), rel=1e-3
    )


@pytest.mark.parametrize("system", [CHAIN, STRETCHED, ("B 0 0 0; H 0 0 1.2", "6-31g")])
def test_a_run_stops_when_its_error_bar_is_small_enough(system):
    result = nosd.solve(systems.molecule(*system), accuracy=3e-4)
    assert result.stopped_by == "accuracy" and result.uncertainty <= 3e-4 and not result.fell_short
    check_error_bar(result, system)


def test_the_state_itself_can_be_asked_for():
    result = nosd.solve(systems.molecule(*STRETCHED), state_accuracy=5e-4)
    assert result.stopped_by == "accuracy" and result.energy - systems.full_ci(*STRETCHED) < 5e-4


@pytest.mark.parametrize("options", [{"steps": 25}, {"n_dets": 2, "tolerance": 1e-3}])
def test_a_run_that_falls_short_says_so_and_still_has_an_error_bar(options):
    with pytest.warns(nosd.NosdWarning, match="fell short"):
        result = nosd.solve(systems.molecule(*STRETCHED), accuracy=1e-6, **options)
    assert result.stopped_by in ("steps", "converged") and result.summary()["fell_short"]
    check_error_bar(result, STRETCHED)


def test_without_the_flags_nothing_is_estimated():
    result = nosd.solve(systems.molecule(*CHAIN), steps=3)
    assert result.estimate is result.uncertainty is result.second_order is None


def test_a_resumed_run_keeps_its_points(tmp_path):
    ham = systems.molecule(*STRETCHED)
    first = nosd.solve(ham, accuracy=3e-3, out=tmp_path)
    assert nosd.load(tmp_path).summary() == first.summary()
    assert nosd.solve(ham, accuracy=3e-3, out=tmp_path, resume=True).steps == first.steps
    later = nosd.solve(ham, accuracy=first.uncertainty / 3, out=tmp_path, resume=True)
    kept = first.points[0][:-1]
    assert later.points[0][: len(kept)] == kept and later.uncertainty < first.uncertainty / 3
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    low, high = (events.Scalars(f"correlation_estimate_{x}")[-1].value for x in ("low", "high"))
    assert low < later.estimate - ham.reference_energy < high


def test_each_root_has_its_own_estimate():
    exact = fci.FCI(systems.mean_field(systems.LIH, "6-31g"), singlet=True).kernel(
        nroots=2, wfnsym="A1"
    )[0]
    result = nosd.solve(systems.molecule(systems.LIH, "6-31g"), roots=2, accuracy=1e-4)
    assert result.stopped_by == "accuracy" and None not in result.second_orders
    assert (abs(np.array(result.estimates) - exact) < result.uncertainties).all()


def test_a_run_with_no_time_for_a_larger_point_grows_on_and_keeps_an_error_bar(monkeypatch):
    ham = systems.molecule(*STRETCHED)
    first = nosd.solve(ham, steps=1).state.n_dets
    monkeypatch.setattr(
        Forecast, "correction", lambda self, psi, n_dets, _: 1e9 if n_dets > first else 0.0
    )
    with pytest.warns(nosd.NosdWarning, match="fell short"):
        result = nosd.solve(ham, accuracy=1e-7, max_time=1e3, steps=45)
    assert result.steps == 45 and result.state.n_dets > first == result.points[0][-1].n_dets
    assert result.second_order is None and result.estimate < result.energy
    assert abs(result.estimate - systems.full_ci(*STRETCHED)) < result.uncertainty


def test_only_a_first_slow_correction_is_put_down_to_compilation(monkeypatch):
    monkeypatch.setattr(Forecast, "_correction_cost", lambda self, psi, n_dets: n_dets**2)
    monkeypatch.setattr(Forecast, "_shrinking", lambda self, psi, n_dets: 0.0)
    forecast = Forecast(SimpleNamespace(device=torch.device("cpu")), 0, 0)
    forecast.time_correction(None, 4, 10.0, had_points=False)
    assert forecast.correction(None, 8, True) < 1
    forecast.time_correction(None, 8, 10.0, had_points=True)
    assert forecast.correction(None, 16, True) == pytest.approx(40)


@pytest.mark.parametrize("correction", [None, float("nan"), 1e-3])
def test_a_correction_that_cannot_be_trusted_gives_no_error_bar(monkeypatch, correction):
    monkeypatch.setattr(LaplaceSecondOrder, "correction", lambda self, **_: correction)
    with pytest.warns(nosd.NosdWarning, match="wrong sign"):
        result = nosd.solve(systems.molecule(*CHAIN), 1, accuracy=1e-3, steps=5)
    assert result.estimate is result.uncertainty is None
    assert result.summary()["fell_short"] and result.stopped_by == "steps"
