"""Fit the constants of the error bar on the corpus, and test them on families that were left out.

    python -m experiments.error_model

It prints the constants, which belong in `ErrorModel`, and stores them with the test. Every prefix
of a run's points is a sample, as the run might have ended there. In the fit, each family has the
same weight, and so has each system within it.
"""

from collections import Counter
from dataclasses import asdict
from itertools import combinations
from statistics import correlation, median
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from experiments.common import save, stored
from experiments.corpus import SYSTEMS
from experiments.systems import RESULTS
from nosd_torch.solver.policies.extrapolation import ErrorModel, Point, Trend, trend

MISSES = 0.02
"""The fit lets this share of the references lie outside the error bar."""

SOFTNESS = 0.1  # rounds the corners of the two losses, so that they have gradients
FAMILIES = list(dict.fromkeys(case.family for case in SYSTEMS.values()))


class Sample(NamedTuple):
    """The points up to some size, in hartree above the reference."""

    name: str
    seed: int
    points: list[Point]
    allowance: float  # the reference's own uncertainty
    later: list[tuple[int, float]]  # the sizes and energies of the run's larger sums

    @property
    def family(self):
        return SYSTEMS[self.name].family


def samples():
    for name, runs in stored("corpus").items():
        for run in runs:
            points = [Point(n, e / 1e3, e2 / 1e3, u, x / 1e3) for n, e, e2, u, x in run["points"]]
            sizes = {x.n_dets: x.energy for x in points} | {run["final"][0]: run["final"][1] / 1e3}
            allowance = run["allowance"] / 1e3
            for count, last in enumerate(points, 1):
                # A run measures shrunk copies too, so only the smallest sums have fewer points.
                if (count > 2 or last.n_dets < 2 * count) and last.energy > allowance:
                    later = [x for x in sizes.items() if x[0] > last.n_dets]
                    yield Sample(name, run["seed"], points[:count], allowance, later)


def fit(training):
    """First the estimate, by its median error, and then the error bar, as a quantile of that."""
    of_system = Counter(x.name for x in training)
    of_family = Counter(SYSTEMS[name].family for name in of_system)
    weights = np.array([1 / of_system[x.name] / of_family[x.family] for x in training])
    trends = Trend(*np.array([trend(x.points) for x in training]).T)
    errors, sizes, allowances = np.array(
        [(x.points[-1].energy, -x.points[-1].second_order, x.allowance) for x in training]
    ).T

    def of_estimate(logs):
        ratios, _ = ErrorModel(*np.exp(logs)).ratio_and_share(trends)
        return weights @ np.hypot(np.log(ratios * sizes / errors), SOFTNESS**2)

    first = np.exp(minimize(of_estimate, np.zeros(2)).x)

    def of_error_bar(logs):
        ratios, shares = ErrorModel(*first, *np.exp(logs)).ratio_and_share(trends)
        lengths = ratios * sizes
        beyond = np.log(np.abs(errors - lengths) / (shares * lengths + allowances))
        return weights @ (np.log(shares) + SOFTNESS * np.logaddexp(0, beyond / SOFTNESS) / MISSES)

    second = np.exp(minimize(of_error_bar, np.zeros(4)).x)
    return ErrorModel(*(float(f"{x:.3g}") for x in (*first, *second)))


def judged(cases):
    """The figures of pairs of a sample and an estimate. Relative ones are in the state's error."""
    errors, bars, allowances, bounds = np.array(
        [(found.energy, found.uncertainty, x.allowance, x.points[-1].energy) for x, found in cases]
    ).T
    return {
        "samples": len(errors),
        "covered": float(np.mean(np.abs(errors) <= bars + allowances)),
        "median_bar": median(bars),
        "rms_error": float(np.sqrt(np.mean(errors**2))),
        "median_relative_bar": median(bars / bounds),
        "rms_relative_error": float(np.sqrt(np.mean((errors / bounds) ** 2))),
    }


def left_out(family, corpus):
    """The test of a fit on all other families, with the final state measured and unmeasured."""
    model = fit([x for x in corpus if x.family != family])
    own = [x for x in corpus if x.family == family]
    unmeasured = [(x, model.bounded_by(x.points, *later)) for x in own for later in x.later]
    return {
        "systems": len({x.name for x in own}),
        "measured": judged([(x, model.estimate(x.points)) for x in own]),
        "unmeasured": judged(unmeasured) if unmeasured else None,
    }


def differences(model, corpus):
    """How the errors combine of two runs on one system, at another spin or geometry."""
    pairs = [
        (a, b)
        for a, b in combinations((x for x in corpus if len(x.points) > 2), 2)
        if a.name != b.name and SYSTEMS[a.name].series == SYSTEMS[b.name].series is not None
        if a.seed == b.seed and 0.5 <= a.points[-1].n_dets / b.points[-1].n_dets <= 2
    ]
    errors, bars = np.array([[model.estimate(x.points) for x in pair] for pair in pairs]).T
    misses = np.abs(errors[0] - errors[1])
    return {
        "pairs": len(pairs),
        "correlation": correlation(*(errors / bars).tolist()),
        "covered_in_quadrature": float(np.mean(misses <= np.hypot(*bars))),
    }


def study():
    corpus = list(samples())
    model = fit(corpus)
    return {
        "constants": asdict(model),
        "left_out": {family: left_out(family, corpus) for family in FAMILIES},
        "differences": differences(model, corpus),
    }


if __name__ == "__main__":
    save(RESULTS, "error_model", found := study())
    print(found["constants"])
