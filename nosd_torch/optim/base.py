"""What the two optimizers share."""

import math
from collections.abc import Callable
from typing import Any

import torch

from nosd_torch.ansatz.slater_sum import SlaterSum, check_parameters
from nosd_torch.errors import InputError
from nosd_torch.kernels.precision import full_precision
from nosd_torch.kernels.workers import agree
from nosd_torch.optim.frozen import Freedom
from nosd_torch.optim.objective import Objective

_SINGLE_NOISE = 2e-6  # hartree


def single_noise(cancellation: float) -> float:
    """The error of an energy in single precision, which grows as the determinants cancel."""
    return _SINGLE_NOISE * math.sqrt(max(1.0, cancellation))


class StateOptimizer(torch.optim.Optimizer):
    """An optimizer that computes its own energy. All that it remembers lies in `self.state`.

    After a step, `cancellation` is sum |c|^2 / <Psi|Psi>, and `rejection` says why the step was
    undone, if it was untrustworthy.
    """

    def __init__(self, psi: SlaterSum, objective: Objective, defaults: dict[str, Any]) -> None:
        check_parameters(psi)
        super().__init__([psi.coeffs, *psi.orbitals], defaults)
        self.psi = psi
        self.objective = objective
        self.cancellation = self.gradient_norm = float("nan")
        self.rejection: str | None = None

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add the state's parameters as the only group, and refuse any other.

        torch's own method would spend seconds importing its compiler.
        """
        if self.param_groups:
            raise InputError(
                "This optimizer works on its state alone. Give other parameters an optimizer of "
                "their own."
            )
        self.param_groups.append(self.defaults | param_group)

    @property
    def in_single_precision(self) -> bool:
        """Whether the energies of the steps are still single-precision estimates."""
        return bool(self._memory["single"])

    @property
    def _memory(self) -> dict[str, Any]:
        memory: dict[str, Any] = self.state[self.param_groups[0]["params"][0]]
        return memory

    def _advance(self, free: Freedom) -> float:
        raise NotImplementedError

    def step(self, closure: Callable[[], float] | None = None) -> float:  # type: ignore[override]
        """Change the state in place. Parameters that do not require a gradient stay as they are.

        Args:
            closure: Ignored, as the optimizer computes its own energy and gradient.

        Returns:
            The energy of the state after the step, in hartree.
        """
        check_parameters(self.psi)
        coeffs, prepared = self.psi.coeffs, self.objective.evaluator
        has_grown = coeffs is not self.param_groups[0]["params"][0]
        if has_grown or coeffs.device != prepared.basis.device:
            raise InputError(
                "The state has grown or moved since this optimizer was made. Make a new optimizer."
            )
        if coeffs.dtype != torch.complex128:
            raise InputError(
                "The optimizers need a state in double precision. Call psi.double() first."
            )
        self.rejection = None
        # Unlike `no_grad`, this mode tracks no views, which cost a small sum a fifth of its time.
        with torch.inference_mode(), full_precision():
            free = Freedom.of(self.psi)
            if free.weights.any():
                return agree(self._advance(free) + prepared.shift)
            self._memory["single"], self.gradient_norm = False, 0.0
            value, _ = self.objective.value_and_norm(*prepared.read(self.psi), single=False)
            return agree(value + prepared.shift)
