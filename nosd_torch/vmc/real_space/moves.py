"""The Metropolis moves of walkers in real space. Each kind keeps detailed balance by itself.

- In a *drift*, one electron takes a short Gaussian step along the gradient of log psi.
- In a *jump*, one electron goes to a point drawn from a fixed model of the electron density. This
  carries charge between fragments that are too far apart for any drift.
- In an *exchange*, an up and a down electron swap places. This carries spin between fragments,
  where jumps would have to pass through an unlikely ionic configuration.

The kind of a move is chosen without looking at the walker, so their mixture samples |psi|^2 too.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.kernels.linalg import random_normal
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.vmc.draws import uniform
from nosd_torch.vmc.real_space.density import Clouds, StateDensity
from nosd_torch.vmc.real_space.nuclei import nuclei
from nosd_torch.vmc.real_space.walkers import Walkers, can_read_freely
from nosd_torch.vmc.real_space.wavefunction import RealSpace, real_space_in

# A drift's width is a fraction of the distance to the nearest nucleus plus that one's core radius.
_WIDTH_FRACTION = 0.42
_BARE_CORE = 0.5  # bohr, divided by the nuclear charge
_ECP_CORE = 0.6  # bohr
_WIDEST = 1.0  # bohr
_JUMP_SHARE = 0.15  # of the one-electron moves
_EXCHANGE_SHARE = 0.2  # of the sweeps begin with an exchange, which needs a fresh evaluation


class _Draws(NamedTuple):
    """All that is random in one sweep, for each of n electrons in W walkers."""

    noise: Tensor  # (n, W, 3): the random part of a drift, in units of its width
    is_jump: Tensor  # (n, W)
    target: Tensor  # (n, W, 3): where a jump would end
    jump_bias: Tensor  # (n, W): the log of the chance of the jump back over that of the jump
    threshold: Tensor  # (n, W): a move is taken if its odds are above this uniform number


class PositionMoves:
    """Starts walkers for a wavefunction, and moves them."""

    def __init__(self, wavefunction: nn.Module, ham: Hamiltonian, device: torch.device) -> None:
        atoms = nuclei(ham)
        cores = _BARE_CORE / atoms.charges  # infinite for a ghost atom, which is never the nearest
        cores[list(atoms.ecps)] = _ECP_CORE
        self.cores = cores.to(device)
        self.centres = atoms.centres.to(device)
        space = real_space_in(wavefunction)
        if space is None:  # nothing is known of the module, so the mean field stands in for it
            occupied = [u[None].to(device) for u in ham.reference.occupied]
            space = RealSpace(SlaterSum(occupied[0].new_ones(1), occupied), ham)
        self.n_electrons = space.n_electrons
        self.density = StateDensity(space)
        self.jump_targets: Clouds = self.density.clouds.merged()

    def start(self, count: int, rng: torch.Generator) -> Tensor:
        """Configurations (count, n, 3) with the state's own distribution over the atoms."""
        return self.density.positions(count, rng)

    def _drift(self, points: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """The centre (W, 3) and the width (W, 1) of a drift from points (W, 3).

        The drift is limited near nodes as by Umrigar, Nightingale and Runge, J. Chem. Phys. 99,
        2865 (1993).
        """
        distances = (points[:, None] - self.centres.to(points)).square().sum(2).sqrt()
        reach = (distances + self.cores.to(points)).amin(1, keepdim=True)
        width = (_WIDTH_FRACTION * reach).clamp(max=_WIDEST)
        pull = width * gradient.real.nan_to_num(0, 0, 0)
        limit = 2 / (1 + (1 + 2 * pull.square().sum(1, keepdim=True)).sqrt())
        return points + width * limit * pull, width

    def _draws(self, positions: Tensor, rng: torch.Generator) -> _Draws:
        """For a sweep from positions (W, n, 3). Each electron jumps from its position there."""
        old = positions.transpose(0, 1)
        shape = old.shape[:2]
        clouds = self.jump_targets
        target = clouds.draw(shape, rng).to(old)
        return _Draws(
            noise=random_normal(old.shape, old, rng, real=True),
            is_jump=uniform(shape, old.device, rng) < _JUMP_SHARE,
            target=target,
            jump_bias=(clouds.log_density(old) - clouds.log_density(target)).to(old),
            threshold=uniform(shape, old.device, rng).to(old),
        )

    def _move_each(self, walkers: Walkers, draws: _Draws, *, repair: bool) -> Tensor:
        """Try a drift or a jump of each electron. Returns which were taken, shape (n, W)."""
        taken = []
        for electron, own in enumerate(map(_Draws, *draws)):
            old = walkers.positions[:, electron]
            centre, width = self._drift(old, walkers.slopes(electron, rough=True).gradient)
            new = own.target.where(own.is_jump[:, None], centre + width * own.noise)
            ratio, gradient, _ = walkers.slopes(electron, new, rough=True)
            back_centre, back_width = self._drift(new, gradient)
            back_noise = (old - back_centre) / back_width
            drift_bias = (own.noise.square() - back_noise.square()).sum(1) / 2
            drift_bias += 3 * (width / back_width)[:, 0].log()
            log_odds = 2 * ratio.abs().log() + own.jump_bias.where(own.is_jump, drift_bias)
            # A walker on a zero of the wavefunction takes any move.
            taken.append((own.threshold.log() < log_odds) | walkers.log.real.isneginf())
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
            with repeated.fixed():
                taken[:, spoilt] = self._move_each(repeated, own_draws, repair=True)
            walkers.restart(walkers.positions.index_put((spoilt,), repeated.positions))
        return taken

    def _exchange(self, walkers: Walkers, rng: torch.Generator) -> None:
        """Try to swap the places of a random up and a random down electron in each walker."""
        old = walkers.positions
        n_up, n_down = self.n_electrons
        first, second, threshold = uniform((3, len(old), 1), old.device, rng)
        up = (n_up * first).long()
        down = n_up + (n_down * second).long()
        order = torch.arange(n_up + n_down, device=old.device).expand(len(old), -1)
        order = order.scatter(1, up, down).scatter(1, down, up)
        new = old.take_along_dim(order[:, :, None], dim=1)
        log_odds = 2 * (walkers.wavefunction(new) - walkers.log).real
        taken = threshold[:, 0].log() < log_odds
        walkers.restart(new.where(taken[:, None, None], old))

    def sweep(self, walkers: Walkers, rng: torch.Generator) -> Tensor:
        """Try to move each electron once. Returns the share of drifts that were taken."""
        with walkers.fixed():
            if all(self.n_electrons) and uniform((), torch.device("cpu"), rng) < _EXCHANGE_SHARE:
                self._exchange(walkers, rng)
            draws = self._draws(walkers.positions, rng)
            if can_read_freely(walkers.positions):
                taken = self._move_each(walkers, draws, repair=True)
            else:
                taken = self._move_each_and_check_once(walkers, draws)
        is_drift = ~draws.is_jump
        return (taken & is_drift).sum() / is_drift.sum().clamp(min=1)
