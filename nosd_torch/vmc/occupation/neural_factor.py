"""A factor that multiplies a `SlaterSum` in occupation space. It starts at one."""

import copy

import torch
from torch import Tensor, nn

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.kernels.linalg import random_normal, seeded


class NeuralFactor(nn.Module):
    r"""A sum of determinants times a neural network, in occupation space.

    The amplitude of a string $x$ is $\Psi(x) = \psi(x)\, e^{f(x)}$. The default network $f$ has
    one hidden tanh layer, and its output starts at zero, so training starts from the sum itself.
    Strings of 0 and 1 have the shape (batch, 2m), with the up orbitals first.

    Args:
        psi: The sum. It is copied with its hooks, and its parameters are frozen;
            `requires_grad_()` frees them.
        hidden: The width of the default network.
        factor: A module of your own for $f$, from float64 strings (batch, 2m) to shape (batch,).
        seed: The seed of the default network's first layer.

    Examples:
        >>> model = nosd.vmc.NeuralFactor(psi)
        >>> string = torch.tensor([[1, 0, 0, 0, 1, 0, 0, 0]])
        >>> torch.allclose(model(string), psi(string))
        True
    """

    def __init__(
        self, psi: SlaterSum, hidden: int = 16, *, factor: nn.Module | None = None, seed: int = 0
    ) -> None:
        super().__init__()
        ready: dict[int, object] = {id(x): x.detach().clone() for x in psi.buffers()}
        ready[id(psi.projector)] = psi.projector
        self.psi = copy.deepcopy(psi, ready).double().requires_grad_(False)
        if factor is None:
            factor = _Network(2 * psi.n_orbitals, hidden, psi.coeffs.detach().real, seed)
        self.factor = factor

    def log_factor(self, occupations: Tensor) -> Tensor:
        """The network's contribution f (batch,) to the logarithm of the amplitude."""
        result: Tensor = self.factor(occupations.to(self.psi.coeffs.real))
        return result.reshape(occupations.shape[:-1])

    def forward(self, occupations: Tensor) -> Tensor:
        """The complex logarithm (batch,) of the amplitude."""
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
