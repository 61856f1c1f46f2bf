"""A factor that multiplies a `SlaterSum` in occupation space. It starts at one."""

import torch
from torch import Tensor, nn

from nosd_torch.ansatz.edit import copied
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.kernels.linalg import random_normal, seeded


class NeuralFactor(nn.Module):
    """log Psi(x) = log psi(x) + factor(x) in occupation space.

    Args:
        psi: the sum. It is copied and its parameters are frozen; `requires_grad_()` frees them.
        hidden: the width of the default network, one tanh layer whose output starts at zero.
        factor: a module of your own, from float64 strings (batch, 2m) to (batch,).
        seed: for the first layer.
    """

    def __init__(
        self, psi: SlaterSum, hidden: int = 16, *, factor: nn.Module | None = None, seed: int = 0
    ) -> None:
        super().__init__()
        self.psi = copied(psi).requires_grad_(False)
        self.factor = (
            _Network(2 * psi.n_orbitals, hidden, psi.coeffs.detach().real, seed)
            if factor is None
            else factor
        )

    def log_factor(self, occupations: Tensor) -> Tensor:
        """The factor's part of the log-amplitude."""
        result: Tensor = self.factor(occupations.to(self.psi.coeffs.real))
        return result.reshape(occupations.shape[:-1])

    def forward(self, occupations: Tensor) -> Tensor:
        """Complex log-amplitudes of strings (batch, 2m)."""
        result: Tensor = self.psi(occupations) + self.log_factor(occupations)
        return result


class _Network(nn.Module):
    def __init__(self, inputs: int, hidden: int, like: Tensor, seed: int) -> None:
        super().__init__()
        rng = seeded(seed)
        self.weight = nn.Parameter(
            random_normal((inputs, hidden), like, rng, real=True) / inputs**0.5
        )
        self.bias = nn.Parameter(random_normal((hidden,), like, rng, real=True) / 2)
        self.output = nn.Parameter(like.new_zeros(hidden))

    def forward(self, strings: Tensor) -> Tensor:
        return torch.tanh((2 * strings - 1) @ self.weight + self.bias) @ self.output
