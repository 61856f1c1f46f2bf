"""Each policy's decisions, from records alone."""

import math

import pytest

from nosd_torch.solver.policies import Policies
from nosd_torch.solver.policies.budget import Account, Costs
from nosd_torch.solver.policies.correction import CorrectionPolicy, Occasion
from nosd_torch.solver.policies.decision import Decision, Outlook
from nosd_torch.solver.policies.growth import Pace, Room
from nosd_torch.solver.policies.levels import Climb, LadderPolicy
from nosd_torch.solver.policies.sector import LowConfigurations, Score
from nosd_torch.solver.policies.spin import Contamination, Gain
from nosd_torch.solver.policies.stopping import Standing
from tests.solver.policies.test_extrapolation import ladder

POLICIES = Policies()
STEADY = [-0.1 * k for k in range(1, 12)]
FADING = [0.6**k - 1 for k in range(1, 12)]


@pytest.mark.parametrize(
    "changes, slowed",
    [
        ({}, True),
        ({"energies": STEADY}, False),
        ({"energies": STEADY, "has_stalled": True}, True),
        ({"energies": FADING[:4]}, False),
        ({"energy_before": math.inf}, False),
        ({"cost_ratio": 100}, False),
        ({"is_complete": True}, False),
        ({"cost_ratio": 10}, True),
        ({"cost_ratio": 10, "estimates": True}, False),
    ],
)
def test_growth_pays_once_the_pace_has_fallen_by_the_ratio_of_costs(changes, slowed):
    pace = Pace(FADING, 0.0, 2.25, has_stalled=False, is_complete=False, estimates=False)
    assert POLICIES.growth.has_slowed(pace._replace(**changes)).action == slowed


@pytest.mark.parametrize(
    "room, word",
    [
        (Room(1e-5, 1e-9, open_ended=False, fits_in_memory=True), "may grow"),
        (Room(1e-5, 1e-9, open_ended=True, fits_in_memory=True), "gained 0.01 mHa"),
        (Room(1e-2, 1e-9, open_ended=True, fits_in_memory=False), "memory"),
    ],
)
def test_growth_ends_when_it_gains_little_or_does_not_fit(room, word):
    may_grow, reason = POLICIES.growth.may_grow(room)
    assert word in reason and may_grow == (word == "may grow")


@pytest.mark.parametrize("pair_cost, size", [(1e-3, 12), (0.03, 5), (10, 2)])
def test_a_run_starts_smaller_where_a_step_is_expensive(pair_cost, size):
    assert POLICIES.growth.first_size(lambda n: 1 + pair_cost * n**2).action == size


@pytest.mark.parametrize(
    "share, will_grow, was_compared, action",
    [
        (0.2, False, True, "project"),
        (0.01, True, False, "compare"),
        (0.01, True, True, "wait"),
        (0.01, False, False, "settle"),
        (1e-4, True, False, "settle"),
    ],
)
def test_spin_contamination_decides_on_the_projection(share, will_grow, was_compared, action):
    seen = Contamination(share, will_grow, was_compared)
    assert POLICIES.spin.after_slowing(seen).action == action


def test_an_expensive_projection_must_gain_more():
    assert POLICIES.spin.projection_wins(Gain(1.0, 2.25), Gain(1.0, 2.25)).action
    assert not POLICIES.spin.projection_wins(Gain(1.0, 2.25), Gain(1.0, 10.0)).action


def test_only_many_open_pairs_in_a_large_space_are_projected_from_the_start():
    cases = [(5, False), (2, False), (5, True)]
    assert [POLICIES.spin.projects_from_start(*x).action for x in cases] == [True, False, False]


def test_single_precision_is_for_many_pairs_in_many_orbitals():
    cases = [(4096, 24), (64, 24), (100_000, 8)]
    assert [POLICIES.precision.starts_in_single(*x).action for x in cases] == [True, False, False]


@pytest.mark.parametrize(
    "seen, word",
    [
        (LowConfigurations(1.0, 0.3, 0.0), "no other lies close"),
        (LowConfigurations(0.5, 0.3, 0.0), "no single one"),
        (LowConfigurations(1.0, 0.01, 0.0), "higher spin"),
        (LowConfigurations(1.0, 0.3, 0.5), "another one"),
    ],
)
def test_any_close_configuration_calls_for_a_sector_search(seen, word):
    is_clear, reason = POLICIES.sector.is_beyond_doubt(seen)
    assert word in reason and is_clear == (word == "no other lies close")


@pytest.mark.parametrize(
    "lag, pace, drops", [(0.1, 0.0, True), (0.1, 0.05, False), (0.01, 0, False)]
)
def test_a_candidate_drops_out_if_it_cannot_close_its_lag(lag, pace, drops):
    score = Score(-1.1 + lag, pace, pace)
    assert POLICIES.sector.drops_out(score, -1.1, -1.0, POLICIES.sector.rounds[0]).action == drops


@pytest.mark.parametrize(
    "lag, gain, close", [(1e-4, 4e-3, True), (1e-4, 1e-6, False), (0.01, 4e-3, False)]
)
def test_only_an_open_contest_is_too_close_to_call(lag, gain, close):
    assert POLICIES.sector.is_too_close(Score(0, 0, gain), Score(lag, 0, gain)) == close


def test_the_penalty_lifts_a_leading_quintet_above_the_singlet():
    assert 6 * POLICIES.sector.penalty_against(0.05, twice_m=0).action > 0.05
    assert POLICIES.sector.penalty_against(-0.05, twice_m=0).action == 0


@pytest.mark.parametrize(
    "changes, due",
    [
        ({}, False),
        ({"points": []}, True),
        ({"points": [], "outlook": Outlook.GAINING}, False),
        ({"energy": 1e-3}, True),
        ({"accuracy": 1e-2}, True),
        ({"accuracy": 1e-2, "outlook": Outlook.GAINING, "steps_at_size": 2}, False),
        ({"has_fixed_size": True, "outlook": Outlook.SLOWED, "pause": 40}, False),
    ],
)
def test_the_correction_is_measured_for_a_new_point_or_to_end_the_run(changes, due):
    seen = Occasion(ladder([0.8] * 3), 8e-3, Outlook.GROWING, 1e-6, None, 20, 20)
    assert POLICIES.correction.is_due(seen._replace(**changes)).action == due


def test_a_longest_stride_calls_for_a_point_where_the_error_seems_not_to_fall():
    points = ladder([0.8] * 3)
    seen = Occasion(points, points[-1].energy, Outlook.GROWING, 1e-6, None, 20, 20)
    policy = CorrectionPolicy(longest_stride=2.0)
    due = [policy.is_due(seen._replace(n_dets=k * points[-1].n_dets)).action for k in (2, 3)]
    assert due == [False, True]


def test_a_line_without_small_points_gets_them_from_shrunk_copies():
    assert POLICIES.correction.missing_sizes([], 12) == [6, 3]
    assert POLICIES.correction.missing_sizes(ladder([0.8] * 2), 12) == []


@pytest.mark.parametrize(
    "standing, reason",
    [
        (Standing(steps_left=3), None),
        (Standing(steps_left=0), "steps"),
        (Standing(is_accurate=True, has_converged=True), "accuracy"),
        (Standing(reached_target=True, steps_left=0), "target"),
        (Standing(has_converged=True), "converged"),
        (Standing(has_converged=True, lacked_time_to_grow=True), "time"),
        (Standing(seconds_left=-1), "time"),
    ],
)
def test_reasons_to_stop(standing, reason):
    decision = POLICIES.stopping.decide(standing)
    assert (decision and decision.action) == reason


def test_convergence_and_the_least_finished_root():
    policy = POLICIES.stopping
    assert policy.gained_less([0.0] * 6, 1e-6) and not policy.gained_less(STEADY, 1e-6)
    assert policy.of_all_roots(["accuracy", "time", "converged"]) == "time"
    assert policy.default_tolerance(4) == 1e-9 and policy.default_tolerance(500) == 1e-5


def test_a_size_ends_on_a_plateau_where_the_steps_hardly_slow_down():
    creeping = [-(k**0.7) for k in range(1, 81)]
    paces = (Pace(creeping[:steps], 0.0, 2.25, False, False, False) for steps in (20, 80))
    assert [POLICIES.growth.has_slowed(x).action for x in paces] == [False, True]


@pytest.mark.parametrize(
    "time_used, candidates_run, gives_up",
    [(0.1, 0.01, False), (0.2, 0.1, True), (0.2, 0.5, False), (0.4, 1, False), (0.6, 1, True)],
)
def test_a_sector_search_that_cannot_finish_gives_up_early(time_used, candidates_run, gives_up):
    assert POLICIES.sector.is_out_of_time(time_used, candidates_run) == gives_up


def account(correction, later, **changes):
    """Half of 100 seconds are left, and a step takes one second now and two after a growth."""
    return Account(100, 50, 0, Costs(1, 2, correction), Costs(2, 4, later), True)._replace(
        **changes
    )


@pytest.mark.parametrize(
    "seen, requested, may_end, measures",
    [
        (account(2, 4), True, False, True),
        (account(2, 4), False, False, False),
        (account(8, 16, spent_on_corrections=5), True, False, False),  # the last one needs time
        (account(8, 16, spent_on_corrections=5), True, True, True),
        (account(15, 30), False, False, True),  # no larger sum could be measured
        (account(25, 50), True, False, False),
        (account(2, 4, left=3), True, True, False),
    ],
)
def test_the_correction_keeps_to_its_share_of_the_time(seen, requested, may_end, measures):
    decision = POLICIES.budget.measures(seen, Decision(requested, ""), may_end, is_growing=True)
    assert decision.action == measures


def test_a_growth_needs_time_for_its_steps_and_the_end_of_the_run():
    policy = POLICIES.budget
    assert policy.has_time_to_grow(account(2, 4)).action
    assert not policy.has_time_to_grow(account(2, 4, left=20)).action
    assert policy.reserve(account(2, 4)) == policy.reserve(account(90, 200)) + 2
    assert policy.reserve(account(20, 40, spent_on_corrections=15)) > 20  # for the final state


def test_a_first_point_is_measured_at_the_largest_size_that_is_affordable():
    sizes = [
        POLICIES.budget.first_measured_size(8, total, lambda n: n**2) for total in (1, 100, 1e3)
    ]
    assert sizes == [1, 4, 8]


@pytest.mark.parametrize(
    "seconds, left, size", [(10, 1000, 32), (10, 50, 34), (10, 25, 24), (10, 12, None)]
)
def test_a_ladder_doubles_its_sums_and_fits_its_last_climb_into_the_time(seconds, left, size):
    assert LadderPolicy().next_size(Climb(16, seconds, 1e-3, left)).action == size


@pytest.mark.parametrize(("steps_away", "slowed"), [(3, False), (30, True), (-30, True)])
def test_a_sum_that_is_about_to_reach_the_target_does_not_grow(steps_away, slowed):
    recent = (FADING[-5] - FADING[-1]) / 4
    pace = Pace(FADING, 0.0, 2.25, False, False, False, above_target=steps_away * recent)
    assert POLICIES.growth.has_slowed(pace).action == slowed


@pytest.mark.parametrize(
    "seen, is_growing, may_project, measures",
    [
        (account(15, 30), True, True, False),  # a projection would discard the point
        (account(30, 60, has_points=False, left=90), False, False, False),
        (account(30, 60, has_points=False, left=55), False, False, True),
        (account(30, 60, has_points=False, left=55, spent_on_corrections=30), False, False, False),
        (account(10, 20, has_points=False, left=15), False, False, False),  # it can come last
    ],
)
def test_a_costly_correction_comes_after_the_projection_and_well_before_the_end(
    seen, is_growing, may_project, measures
):
    decision = POLICIES.budget.measures(seen, Decision(False, ""), False, is_growing, may_project)
    assert decision.action == measures


@pytest.mark.parametrize(
    "correction, left, affords", [(40, 41, True), (40, 25, False), (1, -9, True)]
)
def test_a_first_correction_that_would_overrun_the_limit_is_left_out(correction, left, affords):
    seen = account(correction, 90, has_points=False, left=left)
    assert POLICIES.budget.can_afford_correction(seen) == affords
