"""Random numbers for the samplers. They are drawn on the CPU, so a seed works on any device."""

import torch
from torch import Tensor


def uniform(shape: tuple[int, ...], device: torch.device, rng: torch.Generator) -> Tensor:
    """Float64 numbers between 0 and 1."""
    return torch.rand(shape, dtype=torch.float64, device="cpu", generator=rng).to(device)


def weighted_choice(weights: Tensor, shape: tuple[int, ...], rng: torch.Generator) -> Tensor:
    """Indices of that shape into `weights` (K,), each drawn in proportion to its weight."""
    bounds = weights.double().cumsum(0)
    chosen = torch.searchsorted(bounds, bounds[-1] * uniform(shape, bounds.device, rng), right=True)
    return chosen.clamp(max=len(bounds) - 1)
