"""The memory of L-BFGS, in matrix form: four matrix-vector products in place of two long loops."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def _as_real(vectors: Tensor) -> Tensor:
    return torch.view_as_real(vectors).flatten(-2)


class History:
    """The last steps s and gradient changes y, complex vectors with the real inner product.

    Everything lies in `state`, which the optimizer saves and loads.
    """

    def __init__(self, state: dict[str, Any], capacity: int, like: Tensor) -> None:
        if "steps" not in state:
            state["steps"], state["changes"] = (like.new_zeros(capacity, len(like)) for _ in "sy")
            # s_i . y_j, for i no younger than j
            state["products"] = like.real.new_zeros(capacity, capacity)
            state["count"] = 0
        self.state = state
        self.steps, self.changes = state["steps"], state["changes"]
        self.products = state["products"]

    def __len__(self) -> int:
        return min(int(self.state["count"]), len(self.steps))

    def clear(self) -> None:
        """Forget all pairs."""
        self.state["count"] = 0

    def _rows(self) -> tuple[Tensor, Tensor]:
        return _as_real(self.steps[: len(self)]), _as_real(self.changes[: len(self)])

    def push(self, step: Tensor, change: Tensor) -> None:
        """Remember a step (n,) and its change of gradient (n,), dropping the oldest if need be."""
        slot = self.state["count"] % len(self.steps)
        self.steps[slot], self.changes[slot] = step, change
        self.state["count"] += 1
        steps, changes = self._rows()
        self.products[: len(steps), slot] = steps @ changes[slot]

    def solve(self, gradient: Tensor, precondition: Callable[[Tensor], Tensor]) -> Tensor:
        """Apply to `gradient` (n,) the inverse Hessian estimate that starts from `precondition`."""
        if not len(self):
            return precondition(gradient)
        steps, changes = self._rows()
        age = (torch.arange(len(steps), device=steps.device) + self.state["count"]) % len(steps)
        upper = self.products[age[:, None], age].triu()
        vector = _as_real(gradient)
        back = age.argsort()
        alpha = torch.linalg.solve_triangular(upper, (steps @ vector)[age, None], upper=True)[:, 0]
        vector = vector - alpha[back] @ changes
        vector = _as_real(precondition(torch.view_as_complex(vector.view(-1, 2))))
        right = upper.diagonal() * alpha - (changes @ vector)[age]
        beta = torch.linalg.solve_triangular(upper.T, right[:, None], upper=False)[:, 0]
        return torch.view_as_complex((vector + beta[back] @ steps).view(-1, 2))
