"""One-electron moves: ratios, gradients and updates at a fraction of a fresh evaluation's cost."""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn

from nosd_torch.errors import InputError
from nosd_torch.kernels.workers import keep_freed_memory

_REFRESH = 50  # sweeps between fresh evaluations, which end the drift of the rounding errors


class Slopes(NamedTuple):
    """With one electron moved: psi over psi now (W,), grad log psi (W, 3), and its divergence."""

    ratio: Tensor
    gradient: Tensor
    laplacian: Tensor


class Factor(Protocol):
    """A factor of the wavefunction that follows W walkers, from the positions it was made with."""

    log: Tensor  # (W,)

    def ratios(self, electron: int, points: Tensor, walkers: Tensor | slice) -> Tensor:
        """Ratios (W', P) for points (W', P, 3) of the chosen walkers."""

    def slopes(self, electron: int, points: Tensor | None, rough: bool) -> Slopes:
        """At points (W, 3), or where the electron is. If `rough`, only the ratio must be exact."""

    def accept(self, electron: int, points: Tensor, mask: Tensor) -> None:
        """Move the electron to the points of the last `slopes`, in the walkers of a mask (W,)."""


class _Afresh:
    """Any module, evaluated anew for every question."""

    def __init__(self, wavefunction: nn.Module, positions: Tensor) -> None:
        self.wavefunction, self.positions = wavefunction, positions.clone()
        self.log = self._new = wavefunction(positions)

    def _moved(self, electron: int, points: Tensor, walkers: Tensor | slice) -> Tensor:
        moved = self.positions[walkers].clone()
        moved[:, electron] = points
        log: Tensor = self.wavefunction(moved)
        return log

    def ratios(self, electron: int, points: Tensor, walkers: Tensor | slice) -> Tensor:
        logs = [self._moved(electron, x, walkers) for x in points.unbind(1)]
        return (torch.stack(logs, dim=1) - self.log[walkers, None]).exp()

    def slopes(self, electron: int, points: Tensor | None, rough: bool) -> Slopes:
        """Its derivatives are too dear for a drift, and count as zero."""
        self._new = self.log if points is None else self._moved(electron, points, slice(None))
        ratio = (self._new - self.log).exp()
        return Slopes(ratio, ratio.new_zeros(len(ratio), 3), torch.zeros_like(ratio))

    def accept(self, electron: int, points: Tensor, mask: Tensor) -> None:
        self.positions[:, electron] = points.where(mask[:, None], self.positions[:, electron])
        self.log = self._new.where(mask, self.log)


def is_analytic(wavefunction: nn.Module) -> bool:
    """Whether `factors` describes it. A subclass with its own `forward` is another function."""
    owner = next((x for x in type(wavefunction).__mro__ if "factors" in vars(x)), None)
    return owner is not None and type(wavefunction).forward is vars(owner).get("forward")


class Walkers:
    """A wavefunction at W configurations, for a loop that moves one electron at a time.

    `positions` (W, n, 3) and `log` (W,), the complex log psi, are current. Ratios and gradients
    are real where psi is. They hold for the parameters of the moment, so make new walkers after a
    training step. Nothing here is differentiable; call the module itself for that.

    Args:
        wavefunction: a `RealSpace` or a `Jastrow`. Any other module is evaluated afresh for each
            ratio, and its gradients count as zero.
        positions: in bohr, up electrons first. They are copied.
    """

    @torch.no_grad()
    def __init__(self, wavefunction: nn.Module, positions: Tensor) -> None:
        self.wavefunction, self.analytic = wavefunction, is_analytic(wavefunction)
        like = next((x for x in wavefunction.buffers() if x.is_floating_point()), positions)
        self.positions = positions.detach().to(like if self.analytic else positions).clone()
        keep_freed_memory()
        self._refresh()

    def _refresh(self) -> None:
        model: Any = self.wavefunction
        self.factors: list[Factor] = (
            model.factors(self.positions) if self.analytic else [_Afresh(model, self.positions)]
        )
        self._moves = 0
        self._proposed: tuple[int, Tensor] | None = None

    @property
    def log(self) -> Tensor:
        """log psi."""
        return sum((x.log for x in self.factors[1:]), self.factors[0].log)

    def _checked(self, electron: int, points: Tensor) -> Tensor:
        count, electrons, _ = self.positions.shape
        if not (0 <= electron < electrons and len(points) == count and points.shape[-1] == 3):
            raise InputError(
                f"Expected an electron from 0 to {electrons - 1} and points ({count}, 3), not "
                f"{electron} and {tuple(points.shape)}."
            )
        return points.detach().to(self.positions)

    @torch.no_grad()
    def slopes(self, electron: int, points: Tensor | None = None, *, rough: bool = False) -> Slopes:
        """The ratio, and the gradient and Laplacian of log psi, with the electron at points (W, 3).

        Without points it stays where it is. An `accept` of the same points reuses this work.
        With `rough` the derivatives are the determinants' alone, which is enough for a drift.
        """
        if points is not None:
            points = self._checked(electron, points).clone()
        self._proposed = None if points is None else (electron, points)
        total, *others = (x.slopes(electron, points, rough) for x in self.factors)
        for ratio, gradient, laplacian in others:
            total = Slopes(total[0] * ratio, total[1] + gradient, total[2] + laplacian)
        return total

    def gradient(self, electron: int, points: Tensor | None = None) -> Tensor:
        """grad log psi (W, 3) by the electron, where it is or at points (W, 3)."""
        return self.slopes(electron, points).gradient

    @torch.no_grad()
    def ratio(self, electron: int, points: Tensor) -> Tensor:
        """psi with the electron at points (W, 3) or (W, P, 3), over psi now: (W,) or (W, P)."""
        points = self._checked(electron, points)
        return self.ratios(electron, points.reshape(len(points), -1, 3), slice(None)).view(
            points.shape[:-1]
        )

    def ratios(self, electron: int, points: Tensor, walkers: Tensor | slice) -> Tensor:
        """`ratio` for points (W', P, 3) of the walkers with these indices."""
        total, *others = (x.ratios(electron, points, walkers) for x in self.factors)
        return total * others[0] if others else total

    @torch.no_grad()
    def accept(self, electron: int, points: Tensor, mask: Tensor) -> None:
        """Move the electron to points (W, 3) in the walkers where the boolean mask (W,) holds."""
        points, known = self._checked(electron, points), self._proposed
        if known is None or known[0] != electron or not torch.equal(known[1], points):
            self.slopes(electron, points, rough=True)
        for factor in self.factors:
            factor.accept(electron, points, mask)
        self.positions[:, electron] = points.where(mask[:, None], self.positions[:, electron])
        self._moves, self._proposed = self._moves + 1, None
        if self._moves >= _REFRESH * self.positions.shape[1]:
            self._refresh()
