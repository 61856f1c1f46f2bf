"""Drift and diffusion of one electron after another, with Metropolis's test."""

import torch
from torch import Tensor

from nosd_torch.kernels.linalg import random_normal
from nosd_torch.vmc.real_space.nuclei import Nuclei
from nosd_torch.vmc.real_space.walkers import Walkers

_SHARE = 0.42  # a move's width, of the distance to the nearest nucleus plus that one's core size
_ECP_CORE = 0.6  # bohr; a bare nucleus has 0.5 / Z
_WIDEST = 1.0  # bohr


class Moves:
    """A move is narrower near a nucleus, and its drift is limited as Umrigar and others do it."""

    def __init__(self, nuclei: Nuclei, like: Tensor) -> None:
        cores = 0.5 / nuclei.charges  # infinite for a ghost atom, which is then never the nearest
        cores[list(nuclei.ecps)] = _ECP_CORE
        self.centres, self.cores = nuclei.centres.to(like), cores.to(like)

    def _gaussian(self, points: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """The centre (W, 3) and the width (W, 1) of the move from these points."""
        reach = (points[:, None] - self.centres).square().sum(2).sqrt() + self.cores
        width = (_SHARE * reach.amin(1, keepdim=True)).clamp(max=_WIDEST)
        pull = width * gradient.real.nan_to_num(0, 0, 0)
        limit = 2 / (1 + (1 + 2 * pull.square().sum(1, keepdim=True)).sqrt())
        return points + width * limit * pull, width

    def sweep(self, walkers: Walkers, rng: torch.Generator) -> Tensor:
        """Try to move each electron once. Returns the share of moves that were taken."""
        count, electrons, _ = walkers.positions.shape
        noises = random_normal((electrons, count, 3), self.centres, rng, real=True)
        draws = torch.rand(electrons, count, device="cpu", dtype=torch.float64, generator=rng)
        taken = []
        for electron, (noise, draw) in enumerate(zip(noises, draws.to(noises), strict=True)):
            old = walkers.positions[:, electron]
            centre, width = self._gaussian(old, walkers.slopes(electron, rough=True).gradient)
            new = centre + width * noise
            ratio, gradient, _ = walkers.slopes(electron, new, rough=True)
            back, back_width = self._gaussian(new, gradient)
            bias = (noise.square() - ((old - back) / back_width).square()).sum(1) / 2
            odds = ratio.abs().square() * bias.exp() * (width / back_width)[:, 0] ** 3
            # A walker on a zero of the wavefunction takes any move.
            taken.append((draw < odds) | walkers.log.real.isneginf())
            walkers.accept(electron, new, taken[-1])
        return torch.stack(taken).to(noises).mean()
