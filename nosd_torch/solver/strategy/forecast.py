"""How long the rest of a run's work will take, from counted costs and the measured pace."""

import math
import statistics
from collections import deque

import numpy as np
from numpy.typing import NDArray

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.kernels.rates import STEP_OVERHEAD, rates
from nosd_torch.observables.second_order import second_order_costs
from nosd_torch.solver.strategy.size import pair_cost, step_cost
from nosd_torch.solver.strategy.stage import Stage
from nosd_torch.solver.strategy.task import Task

_SPIN_SQUARE = 0.8  # <S^2>, in gradients. A state that is projected on total spin needs none.
_TRANSITION = 3.0  # the mixing of two roots and their transition density, in gradients
_SHRUNK_COPIES = 1.5  # a first measurement with its smaller points, in plain measurements
_SLOWEST_CORRECTION = 3.0  # in the steps' rate; a first measurement that is slower has compiled
_PROBE_SIZES = sorted({round(2 ** (k / 2)) for k in range(33)})


class Forecast:
    """Predicts seconds for the root that is being optimised.

    Args:
        task: The problem.
        n_below: The determinants of all lower roots together.
        root: The number of the root, from 0.
    """

    def __init__(self, task: Task, n_below: int, root: int) -> None:
        self._task = task
        self._n_below = n_below
        self._root = root
        self._device = rates(task.device)
        self._step_rates: deque[float] = deque([self._device.seconds], maxlen=5)
        self._correction_rate: float | None = None
        self._correction_costs: dict[str, NDArray[np.float64]] = {}

    @property
    def _rate(self) -> float:
        """The seconds for a unit of cost. The median leaves out steps that compile or grow."""
        return statistics.median_low(self._step_rates)

    def _step_cost(self, stage: Stage, n_dets: int) -> float:
        task = self._task
        pairs = step_cost(stage.psi, task.work, n_dets, task.options.optimizer) - STEP_OVERHEAD
        pairs *= 1 + self._n_below / n_dets
        precision = 1 if stage.optimizer.in_single_precision else self._device.double
        return STEP_OVERHEAD + precision * pairs

    def time_step(self, stage: Stage, seconds: float) -> None:
        """Learn from the time that a step took."""
        self._step_rates.append(seconds / self._step_cost(stage, stage.psi.n_dets))

    def step(self, stage: Stage, n_dets: int) -> float:
        """A step of this kind of stage, at that size."""
        return self._rate * self._step_cost(stage, n_dets)

    def evaluation(self, psi: SlaterSum, n_dets: int) -> float:
        """The final energies and transitions, with this root at that size."""
        form = psi, self._task.work, self._n_below + n_dets
        gradient, energy = pair_cost(*form), pair_cost(*form, energy_only=True)
        each = energy + (0 if psi.projector.rotates_spin else _SPIN_SQUARE * gradient)
        cost = each * (1 + self._root) + _TRANSITION * gradient * self._root
        return self._rate * self._device.double * cost

    def _correction_cost(self, psi: SlaterSum, n_dets: int) -> float:
        """The cost for n determinants, interpolated. All ranks must call this together."""
        key = psi.projector.key
        if key not in self._correction_costs:
            costs = second_order_costs(psi, self._task.plain, _PROBE_SIZES)
            self._correction_costs[key] = np.log(costs)
        size = math.log(self._n_below + n_dets)
        logarithm = np.interp(size, np.log(_PROBE_SIZES), self._correction_costs[key])
        return STEP_OVERHEAD + self._device.arithmetic * math.exp(logarithm)

    def _shrinking(self, psi: SlaterSum, n_dets: int) -> float:
        """The seconds for the steps of a copy that is shrunk to that size, if one is needed."""
        steps = self._task.policies.correction.shrunk_steps if n_dets < psi.n_dets else 0
        return self._rate * steps * step_cost(psi, self._task.work, n_dets, "lbfgs")

    def time_correction(
        self, psi: SlaterSum, n_dets: int, seconds: float, had_points: bool
    ) -> None:
        """Learn from the time that a measurement of the correction took at that size."""
        cost = self._correction_cost(psi, n_dets) * (1 if had_points else _SHRUNK_COPIES)
        # The shrunk steps are only predicted, so at most half of the time is put down to them.
        seconds = max(seconds - self._shrinking(psi, n_dets), seconds / 2)
        slowest = _SLOWEST_CORRECTION * self._rate if self._correction_rate is None else math.inf
        self._correction_rate = min(seconds / cost, slowest)

    def correction(self, psi: SlaterSum, n_dets: int, has_points: bool) -> float:
        """A measurement of the correction at that size."""
        cost = self._correction_cost(psi, n_dets) * (1 if has_points else _SHRUNK_COPIES)
        return (self._correction_rate or self._rate) * cost + self._shrinking(psi, n_dets)
