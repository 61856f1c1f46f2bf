import pytest
from hypothesis import given
from hypothesis import strategies as st

from nosd_torch.solver.policies.extrapolation import EnergyEstimate, ErrorModel, Point, Reached

estimate = ErrorModel().estimate
is_accurate = ErrorModel().is_accurate


def ladder(shares, power=1.0, hidden=0.0, unpaired=0.0):
    """An exact energy of zero, of whose error the correction sees a share, but not `hidden`."""
    errors = [(2 * 2**k, 0.04 / 2 ** (k * power)) for k in range(len(shares))]
    return [
        Point(n, error + hidden / n**0.5, -share * error, unpaired)
        for (n, error), share in zip(errors, shares, strict=True)
    ]


@given(st.floats(0.3, 1.6), st.floats(0.6, 1.5), st.integers(2, 5))
def test_a_steady_share_lies_inside_the_error_bar(share, power, count):
    found = estimate(ladder([share] * count, power))
    assert abs(found.energy) < found.uncertainty


def test_a_correction_that_overshoots_next_to_the_exact_state_lies_inside_the_error_bar():
    """As in LiH/6-31G, where the correction is 7 % more than the error."""
    errors = [(2, 3.2e-6), (4, 1.6e-6), (8, 8e-7)]
    found = estimate([Point(n, error, -1.07 * error, 0) for n, error in errors])
    assert abs(found.energy) < found.uncertainty / 2


def test_each_kind_of_evidence_widens_the_error_bar():
    straight = estimate(ladder([0.8] * 4)).uncertainty
    assert straight < 1e-3
    for doubtful in (
        ladder([0.8, 0.8, 0.6, 0.7]),
        ladder([0.8] * 4, unpaired=3),
        ladder([0.8] * 4)[-1:],
    ):
        assert estimate(doubtful).uncertainty > 1.5 * straight


def test_static_correlation_counts_less_once_the_line_is_seen_to_be_straight():
    one_slope, two_slopes = (estimate(ladder([0.8] * 3, unpaired=4)[k:]) for k in (1, 0))
    assert two_slopes.uncertainty < one_slope.uncertainty / 4


def test_a_later_state_moves_an_estimate_only_if_it_contradicts_it():
    points = ladder([0.8] * 3)
    alone = estimate(points)
    assert ErrorModel().bounded_by(points, 16, 0.005) == alone
    moved = ErrorModel().bounded_by(points, 16, -0.002)
    assert moved.energy < -0.002
    assert moved.energy + moved.uncertainty == pytest.approx(alone.energy + alone.uncertainty)


def narrowed(found, early_power, late_power, last_size_gains=True):
    """Sizes from 2 to 64, whose errors follow one power up to 16 and another from there."""

    def error(n):
        return 0.1 * min(n, 16) ** -early_power * max(1, n / 16) ** -late_power

    descent = [Reached(n, error(n)) for n in (4, 8, 16, 32)]
    descent.append(Reached(64, error(64 if last_size_gains else 32)))
    return ErrorModel().narrowed(found, Point(2, error(2), -0.01, 0), descent), descent[-1].energy


@given(st.floats(0.4, 1.6), st.floats(0.7, 1.6), st.floats(-0.9, 0.9), st.booleans())
def test_later_energies_narrow_a_wide_error_bar_and_keep_the_exact_energy_in_it(
    power, drift, miss, last_size_gains
):
    wide = EnergyEstimate(0.1 * miss, 0.1)
    found, bound = narrowed(wide, power, drift * power, last_size_gains)
    assert abs(found.energy) <= found.uncertainty <= wide.uncertainty
    assert found == wide or min(wide.energy, 0) <= found.energy <= bound


def test_later_energies_bring_back_an_estimate_that_lies_far_too_low():
    found, bound = narrowed(EnergyEstimate(-0.02, 0.03), 1.0, 1.0)
    assert -0.01 < found.energy < bound and abs(found.energy) < found.uncertainty < 0.015


def test_a_last_size_that_has_left_a_plateau_does_not_close_the_error_bar():
    descent = [Reached(16, 6e-3), Reached(32, 5e-3), Reached(64, 2.9e-3)]
    found = ErrorModel().narrowed(EnergyEstimate(1e-3, 3e-3), Point(2, 0.05, -0.04, 0), descent)
    assert abs(found.energy) < found.uncertainty


def test_later_energies_that_barely_meet_an_error_bar_do_not_shrink_it_to_a_sliver():
    found, _ = narrowed(EnergyEstimate(-0.033, 0.03), 1.0, 1.0)
    assert abs(found.energy) <= found.uncertainty < 0.03


def test_later_energies_leave_a_narrow_error_bar_or_one_that_they_contradict():
    for found in (EnergyEstimate(1e-4, 3e-4), EnergyEstimate(-0.1, 0.01)):
        assert narrowed(found, 1.0, 1.0)[0] == found


def test_the_decay_with_size_objects_to_a_correction_that_sees_too_little():
    points = [Point(4, 0.03, -1e-4, 0), Point(8, 0.02, -1e-4, 0)]
    assert estimate(points).uncertainty > 2 * estimate(points[-1:]).uncertainty


@pytest.mark.parametrize(
    "accuracy, state, met", [(1e-3, None, True), (None, 1e-3, False), (1e-4, 1e-2, False)]
)
def test_both_accuracies_must_hold(accuracy, state, met):
    assert is_accurate(ladder([0.8] * 4), accuracy, state) == met


def test_an_energy_that_rose_on_the_way_widens_the_error_bar():
    """From a quartet of the Co atom below which sextets lie. The exact energy is zero."""
    rows = [(2, 1.79, -4.83), (4, 3.92, -1.89), (8, 1.97, -0.39)]
    found = estimate([Point(n, e / 1e3, second / 1e3, 1.94) for n, e, second in rows])
    assert abs(found.energy) < found.uncertainty


@pytest.mark.parametrize("correction", [float("nan"), float("-inf"), 1e-3])
def test_no_estimate_rests_on_a_correction_that_cannot_be_right(correction):
    with pytest.raises(ValueError, match="No estimate"):
        estimate([*ladder([0.8] * 2), Point(8, 0.01, correction, 0)])
