"""Drift and diffusion of one electron after another, with Metropolis's test."""

from typing import NamedTuple

import torch
from torch import Tensor

from nosd_torch.kernels.linalg import random_normal
from nosd_torch.vmc.real_space.nuclei import Nuclei
from nosd_torch.vmc.real_space.walkers import Walkers, can_read_freely

_SHARE = 0.42  # a move's width, of the distance to the nearest nucleus plus that one's core size
_ECP_CORE = 0.6  # bohr; a bare nucleus has 0.5 / Z
_WIDEST = 1.0  # bohr


class _Draws(NamedTuple):
    """The random numbers of one sweep."""

    noise: Tensor  # (n, W, 3)
    threshold: Tensor  # (n, W)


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

    def _move_each(self, walkers: Walkers, draws: _Draws, *, repair: bool) -> Tensor:
        """Try to move each electron once. Returns which moves were taken, shape (n, W)."""
        taken = []
        for electron, (noise, threshold) in enumerate(zip(*draws, strict=True)):
            old = walkers.positions[:, electron]
            centre, width = self._gaussian(old, walkers.slopes(electron, rough=True).gradient)
            new = centre + width * noise
            ratio, gradient, _ = walkers.slopes(electron, new, rough=True)
            back, back_width = self._gaussian(new, gradient)
            bias = (noise.square() - ((old - back) / back_width).square()).sum(1) / 2
            odds = ratio.abs().square() * bias.exp() * (width / back_width)[:, 0] ** 3
            # A walker on a zero of the wavefunction takes any move.
            taken.append((threshold < odds) | walkers.log.real.isneginf())
            walkers.accept_proposed(taken[-1])
            if repair:
                walkers.repair()
        return torch.stack(taken)

    def _move_each_and_check_once(self, walkers: Walkers, draws: _Draws) -> Tensor:
        """`_move_each` with one read-back from the device, in place of one for each electron.

        The rare walkers that met a nearly singular determinant repeat their sweep, with the same
        random numbers and a repair after each move. So the result is the same on every device.
        """
        before = walkers.positions.clone()
        taken = self._move_each(walkers, draws, repair=False)
        spoilt = walkers.repair()
        if len(spoilt):
            repeated = Walkers(walkers.wavefunction, before[spoilt])
            own_draws = _Draws(*(x[:, spoilt] for x in draws))
            taken[:, spoilt] = self._move_each(repeated, own_draws, repair=True)
            walkers.restart(walkers.positions.index_put((spoilt,), repeated.positions))
        return taken

    def sweep(self, walkers: Walkers, rng: torch.Generator) -> Tensor:
        """Try to move each electron once. Returns the share of moves that were taken."""
        count, electrons, _ = walkers.positions.shape
        noise = random_normal((electrons, count, 3), self.centres, rng, real=True)
        uniform = torch.rand(electrons, count, device="cpu", dtype=torch.float64, generator=rng)
        draws = _Draws(noise, uniform.to(noise))
        if can_read_freely(noise):
            taken = self._move_each(walkers, draws, repair=True)
        else:
            taken = self._move_each_and_check_once(walkers, draws)
        return taken.to(noise).mean()
