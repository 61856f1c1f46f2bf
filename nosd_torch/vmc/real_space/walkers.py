"""One-electron moves: ratios, gradients and updates at a fraction of a fresh evaluation's cost."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn

from nosd_torch.errors import InputError
from nosd_torch.kernels.workers import keep_freed_memory
from nosd_torch.vmc.hooks import is_analytic

_REFRESH = 50  # sweeps between fresh evaluations, which end the drift of the rounding errors


def can_read_freely(tensor: Tensor) -> bool:
    """Whether Python can look at the tensor's values without waiting for a device."""
    return tensor.device.type == "cpu"


class Slopes(NamedTuple):
    """The wavefunction with one electron at a new point, for each of W walkers."""

    ratio: Tensor  # (W,): psi there over psi now
    gradient: Tensor  # (W, 3): of log psi, by that electron
    laplacian: Tensor  # (W,): of log psi, by that electron


class Factor(Protocol):
    """A factor of the wavefunction that follows W walkers, from the positions it was made with."""

    log: Tensor  # (W,)

    def ratios(self, electron: int, points: Tensor, walkers: Tensor | slice) -> Tensor:
        """Ratios (W', P) for points (W', P, 3) of the chosen walkers."""

    def slopes(self, electron: int, points: Tensor | None, rough: bool) -> Slopes:
        """At points (W, 3), or where the electron is. If `rough`, derivatives may count as zero."""

    def accept(self, electron: int, points: Tensor, mask: Tensor) -> Tensor:
        """Move the electron to the points of the last `slopes`, in the walkers of a mask (W,).

        Returns a mask (W,) of the walkers whose update has lost too many digits.
        """

    def recompute(self, walkers: Tensor) -> None:
        """Evaluate afresh the walkers with these indices, which `accept` has reported."""
        return  # most factors report none


def _slope(values: Tensor, points: Tensor) -> Tensor:
    """The differentiable gradient (W, 3) of real values (W,) by each walker's own point."""
    if not values.requires_grad:
        return torch.zeros_like(points)
    return torch.autograd.grad(values.sum(), points, create_graph=True, materialize_grads=True)[0]


class _Afresh(Factor):
    """Any module, evaluated anew for every question, and differentiated by autograd."""

    def __init__(self, wavefunction: nn.Module, positions: Tensor) -> None:
        self.wavefunction = wavefunction
        self.positions = positions.clone()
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
        if rough:
            self._new = self.log if points is None else self._moved(electron, points, slice(None))
            ratio = (self._new - self.log).exp()
            return Slopes(ratio, ratio.new_zeros(len(ratio), 3), torch.zeros_like(ratio))
        with torch.enable_grad():
            x = (self.positions[:, electron] if points is None else points).clone().requires_grad_()
            log = self._moved(electron, x, slice(None))
            gradients = [_slope(part, x) for part in torch.view_as_real(log + 0j).T]
            laplacians = [
                torch.stack([_slope(g[:, k], x)[:, k].detach() for k in range(3)]).sum(0)
                for g in gradients
            ]
        self._new = log.detach()
        ratio = (self._new - self.log).exp()
        return Slopes(ratio, torch.complex(*gradients).detach(), torch.complex(*laplacians))

    def accept(self, electron: int, points: Tensor, mask: Tensor) -> Tensor:
        self.positions[:, electron] = points.where(mask[:, None], self.positions[:, electron])
        self.log = self._new.where(mask, self.log)
        return torch.zeros_like(mask)


class _Snapshot(NamedTuple):
    """All that an analytic module's values depend on. Those of any other may depend on anything.

    The numbers are copied, because a tensor's version counter misses an edit through `data`.
    """

    is_analytic: bool
    numbers: Tensor  # of all parameters and buffers
    like: Tensor  # empty, with the module's real dtype and its device

    @classmethod
    def of(cls, wavefunction: nn.Module, positions: Tensor) -> "_Snapshot":
        """The module as it is now. The positions stand in for one that holds no tensor."""
        tensors = [*wavefunction.buffers(), *wavefunction.parameters()]
        like = next((x for x in tensors if x.is_floating_point()), positions).new_empty(0)
        numbers = torch.cat([like, *(x.detach().flatten().to(like.device) for x in tensors)])
        return cls(is_analytic(wavefunction), numbers, like)


class Walkers:
    """A wavefunction at W configurations, for a loop that moves one electron at a time.

    The walkers keep the inverse of every Slater matrix, so a move costs a fraction of a fresh
    evaluation. Ratios and gradients are real if the wavefunction is. When the module's parameters,
    buffers or hooks change, the walkers notice, and evaluate it afresh. Nothing here is
    differentiable; call the module itself for that.

    Args:
        wavefunction: A `RealSpace` or a `Jastrow`. Any other module, or one with a hook, is
            evaluated afresh in each call, and is differentiated by autograd.
        positions: Shape (W, n, 3), in bohr, with the up electrons first. They are copied.

    Attributes:
        positions: The present configurations, shape (W, n, 3).

    Examples:
        >>> walkers = nosd.vmc.Walkers(nosd.vmc.RealSpace(psi, ham), torch.randn(5, 2, 3))
        >>> points = walkers.positions[:, 0] + 0.5 * torch.randn(5, 3)
        >>> taken = torch.rand(5) < walkers.ratio(0, points).abs() ** 2
        >>> walkers.accept(0, points, taken)
        >>> walkers.log.shape
        torch.Size([5])
    """

    def __init__(self, wavefunction: nn.Module, positions: Tensor) -> None:
        self.wavefunction = wavefunction
        self._is_fixed = False
        keep_freed_memory()
        if hasattr(wavefunction, "factors"):
            positions = positions.to(
                next(x for x in wavefunction.buffers() if x.is_floating_point())
            )
        self.restart(positions)

    @torch.no_grad()
    def restart(self, positions: Tensor) -> None:
        """Evaluate afresh at new positions (W, n, 3), of the present dtype and device."""
        model: Any = self.wavefunction
        self.positions = positions.detach().clone()
        self._seen = _Snapshot.of(model, positions)
        self.factors: list[Factor] = (
            model.factors(self.positions)
            if self._seen.is_analytic
            else [_Afresh(model, self.positions)]
        )
        self._moves = 0
        self._proposed: tuple[int, Tensor] | None = None
        self._inaccurate = positions.new_zeros(len(positions), dtype=torch.bool)

    @torch.no_grad()
    def refresh(self) -> None:
        """Evaluate the wavefunction afresh if it may have changed. The other methods call this."""
        if self._is_fixed:
            return
        seen, now = self._seen, _Snapshot.of(self.wavefunction, self.positions)
        was_cast = (seen.like.dtype, seen.like.device) != (now.like.dtype, now.like.device)
        is_known = seen.is_analytic and now.is_analytic and not was_cast
        if not (is_known and torch.equal(seen.numbers, now.numbers)):
            proposed = self._proposed
            self.restart(self.positions.to(now.like) if was_cast else self.positions)
            if proposed is not None:
                self._slopes(*proposed, rough=True)

    @contextmanager
    def fixed(self) -> Iterator[None]:
        """A block in which the wavefunction does not change, so that only its start looks for that.

        Within the block, a move reads nothing back from a device.
        """
        self.refresh()
        was_fixed, self._is_fixed = self._is_fixed, True
        try:
            yield
        finally:
            self._is_fixed = was_fixed

    @property
    def log(self) -> Tensor:
        """The complex logarithm of the wavefunction at the present positions, shape (W,)."""
        self.refresh()
        return sum((x.log for x in self.factors[1:]), self.factors[0].log)

    def _check(self, electron: int, points: Tensor) -> None:
        count, electrons, _ = self.positions.shape
        if not (0 <= electron < electrons and len(points) == count and points.shape[-1] == 3):
            raise InputError(
                f"Expected an electron from 0 to {electrons - 1} and points ({count}, 3), not "
                f"{electron} and {tuple(points.shape)}."
            )

    @torch.no_grad()
    def slopes(self, electron: int, points: Tensor | None = None, *, rough: bool = False) -> Slopes:
        """The ratio and the derivatives with one electron moved. A later `accept` reuses the work.

        Args:
            electron: Its index, from 0.
            points: Its new positions, shape (W, 3). Without them it stays where it is.
            rough: Leave all but the determinants out of the derivatives, as a drift may.

        Returns:
            The `ratio` (W,) of the new wavefunction to the present one, and the `gradient` (W, 3)
            and the `laplacian` (W,) of its logarithm by that electron.
        """
        self.refresh()
        return self._slopes(electron, points, rough)

    def _slopes(self, electron: int, points: Tensor | None, rough: bool) -> Slopes:
        if points is not None:
            self._check(electron, points)
            points = points.to(self.positions, copy=True)
        self._proposed = None if points is None else (electron, points)
        total, *others = (x.slopes(electron, points, rough) for x in self.factors)
        for other in others:
            total = Slopes(
                total.ratio * other.ratio,
                total.gradient + other.gradient,
                total.laplacian + other.laplacian,
            )
        return total

    def gradient(self, electron: int, points: Tensor | None = None) -> Tensor:
        """The gradient of the wavefunction's logarithm by one electron.

        Args:
            electron: Its index, from 0.
            points: Its new positions, shape (W, 3). Without them it stays where it is.

        Returns:
            A tensor of shape (W, 3).
        """
        return self.slopes(electron, points).gradient

    @torch.no_grad()
    def ratio(self, electron: int, points: Tensor) -> Tensor:
        """The wavefunction with one electron moved, divided by its present value.

        Args:
            electron: Its index, from 0.
            points: Its new positions, shape (W, 3), or (W, P, 3) for P points in each walker.

        Returns:
            A tensor of shape (W,) or (W, P).
        """
        self._check(electron, points)
        ratios = self.ratios(electron, points.reshape(len(points), -1, 3), slice(None))
        return ratios.view(points.shape[:-1])

    @torch.no_grad()
    def ratios(self, electron: int, points: Tensor, walkers: Tensor | slice) -> Tensor:
        """The `ratio` (W', P) at points (W', P, 3), for the W' walkers with these indices."""
        self.refresh()
        points = points.to(self.positions)
        return reduce(torch.mul, (x.ratios(electron, points, walkers) for x in self.factors))

    @torch.no_grad()
    def accept(self, electron: int, points: Tensor, mask: Tensor) -> None:
        """Move one electron in some of the walkers.

        Args:
            electron: Its index, from 0.
            points: Its new positions, shape (W, 3).
            mask: Booleans of shape (W,), true for the walkers that move.
        """
        with self.fixed():
            points, known = points.to(self.positions), self._proposed
            if known is None or known[0] != electron or not torch.equal(known[1], points):
                self.slopes(electron, points, rough=True)
            self.accept_proposed(mask)
            self.repair()

    @torch.no_grad()
    def accept_proposed(self, mask: Tensor) -> None:
        """Make the move of the last call to `slopes`, in the walkers of a boolean mask (W,).

        A walker that passes a nearly singular determinant gives wrong values until `repair`.
        """
        self.refresh()
        if self._proposed is None:
            raise InputError("No move has been proposed. Call `slopes` with points first.")
        electron, points = self._proposed
        for factor in self.factors:
            self._inaccurate |= factor.accept(electron, points, mask)
        self.positions[:, electron] = points.where(mask[:, None], self.positions[:, electron])
        self._moves += 1
        self._proposed = None

    @torch.no_grad()
    def repair(self) -> Tensor:
        """Evaluate afresh the walkers whose updates have lost accuracy; return their indices."""
        self.refresh()
        inaccurate = self._inaccurate.nonzero()[:, 0]
        if self._moves >= _REFRESH * self.positions.shape[1]:
            self.restart(self.positions)
        elif len(inaccurate):
            for factor in self.factors:
                factor.recompute(inaccurate)
            self._inaccurate.zero_()
        return inaccurate
