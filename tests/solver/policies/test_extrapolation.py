import pytest
from hypothesis import given
from hypothesis import strategies as st

from nosd_torch.solver.policies.extrapolation import ErrorModel, Point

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
    assert abs(found.energy) < found.uncertainty


def test_each_kind_of_evidence_widens_the_error_bar():
    straight = estimate(ladder([0.8] * 4)).uncertainty
    assert straight < 1e-3
    for doubtful in (
        ladder([0.8, 0.8, 0.6, 0.7]),
        ladder([0.8] * 4, unpaired=6),
        ladder([0.8] * 4)[-1:],
        [x._replace(noise=-0.05 * x.second_order) for x in ladder([0.8] * 4)],
    ):
        assert estimate(doubtful).uncertainty > 1.5 * straight


def test_static_correlation_counts_less_once_the_line_is_seen_to_be_straight():
    one_slope, two_slopes = (estimate(ladder([0.8] * 3, unpaired=4)[k:]) for k in (1, 0))
    assert two_slopes.uncertainty < one_slope.uncertainty / 4


def test_a_later_state_leaves_an_error_bar_that_lies_below_it():
    points = ladder([0.8] * 3)
    assert ErrorModel().bounded_by(points, 16, 0.005) == estimate(points)


@given(st.floats(0.35, 2), st.floats(0.05, 1.5), st.sampled_from([4, 8, 64]))
def test_a_later_state_keeps_the_exact_energy_in_the_error_bar_whatever_the_correction_saw(
    power, share, n_dets
):
    points = ladder([share], power, unpaired=8)
    bound = points[0].energy * (2 / n_dets) ** power
    found = ErrorModel().bounded_by(points, n_dets, bound)
    if (
        abs(estimate(points).energy) < estimate(points).uncertainty
        or bound < estimate(points).energy
    ):
        assert abs(found.energy) <= found.uncertainty
    assert found.energy + found.uncertainty <= bound + 1e-12


def test_a_much_larger_state_narrows_the_error_bar_of_a_single_point():
    points = ladder([0.8], unpaired=4)
    assert (
        ErrorModel().bounded_by(points, 64, 0.04 / 32).uncertainty
        < estimate(points).uncertainty / 10
    )


@pytest.mark.parametrize(
    "unpaired, rows",
    [
        (4.2, [(2, 0.994, -0.058), (4, 0.469, -0.159), (8, 0.255, -0.032)]),  # a prism of H6
        (7.2, [(2, 0.230, -0.063), (4, 0.102, -0.006), (8, 0.105, -0.020)]),  # H8, 2.8 A apart
        (1.9, [(2, 1.79, -4.83), (4, 3.92, -1.89), (8, 1.97, -0.39)]),  # Co, above its sextets
    ],
)
def test_an_energy_or_a_correction_that_rose_on_the_way_widens_the_error_bar(unpaired, rows):
    """The rows are in mHa above full CI."""
    found = estimate([Point(n, e / 1e3, second / 1e3, unpaired) for n, e, second in rows])
    assert abs(found.energy) < found.uncertainty


def test_the_sizes_give_the_error_where_the_correction_does_not_fall():
    found = estimate([Point(n, 0.03 / n**0.4, -1e-3, 8) for n in (2, 4, 8, 16)])
    assert abs(found.energy) < min(found.uncertainty, 0.003)


@pytest.mark.parametrize(
    "accuracy, state, met", [(1e-3, None, True), (None, 1e-3, False), (1e-4, 1e-2, False)]
)
def test_both_accuracies_must_hold(accuracy, state, met):
    assert is_accurate(ladder([0.8] * 4), accuracy, state) == met


@pytest.mark.parametrize("correction", [float("nan"), float("-inf"), 1e-3])
def test_no_estimate_rests_on_a_correction_that_cannot_be_right(correction):
    with pytest.raises(ValueError, match="No estimate"):
        estimate([*ladder([0.8] * 2), Point(8, 0.01, correction, 0)])
