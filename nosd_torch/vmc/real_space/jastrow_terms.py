"""The terms of a Jastrow factor that hold one electron, as a function of its position x.

    sum_A chi_A(|x - A|) + sum_j [ cusp(|x - j|) + sum_m (w_m + a(x) C_m a(j)) b_m(|x - j|) ]

The b are Gaussians in the distance of two electrons, and the a are Gaussians around the nuclei. So
the three-body part only makes the weights of the pair term depend on where the pair is. Walkers
are the last axis throughout, since all others are short.
"""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from nosd_torch.vmc.real_space.gaussians import LOWEST_EXPONENT
from nosd_torch.vmc.real_space.walkers import Factor, Slopes

if TYPE_CHECKING:
    from nosd_torch.vmc.real_space.jastrow import Jastrow

DECAY = 1.5  # per bohr, of the electron-electron cusp term
MIDDLE = slice(3, 6)  # the Gaussians that serve the three-body term, about a bond's length wide


def gaussians_of(squares: Tensor, exponents: Tensor) -> Tensor:
    """The Gaussians exp(-exponents * squares) of squared distances."""
    return (squares * -exponents).clamp(min=LOWEST_EXPONENT).exp()


def _with_derivatives(offsets: Tensor, exponents: Tensor) -> Tensor:
    """From offsets (3, c, W) to Gaussians, their gradients and Laplacians, (5, c, terms, W)."""
    squares = offsets.square().sum(0)[:, None]
    values = gaussians_of(squares, exponents)
    slope = -2 * exponents * values
    laplacian = slope * (3 - 2 * exponents * squares)
    return torch.cat([values[None], slope * offsets[:, :, None], laplacian[None]])


class JastrowTerms(Factor):
    """The Jastrow factor, begun at positions (W, n, 3), with the derivatives by its weights."""

    def __init__(self, form: "Jastrow", positions: Tensor) -> None:
        self.form = form
        self.log = form.log_factor(positions)
        self.positions = positions.permute(2, 1, 0).clone(memory_format=torch.contiguous_format)
        self.centres = form.slater.gaussians.centres.T[..., None]
        self.coupling = form.coupling()
        self.pair_exponents = form.exponents[0, :, None]
        self.exponents = form.exponents[2:, :, None]
        count = positions.shape[1]
        electrons = torch.arange(count, device=positions.device)
        is_up = electrons < form.slater.n_electrons[0]
        self.others = [(e + electrons[1:]) % count for e in range(count)]
        self.kinds = [(is_up[x] == is_up[e]).long() for e, x in enumerate(self.others)]
        self.contracted = torch.stack([self._contract(x) for x in self.positions.unbind(1)])
        self._here: tuple[int, Tensor] | None = None

    def _envelopes(self, points: Tensor) -> Tensor:
        """The Gaussians a around the nuclei, shape (A, k, W), at points (3, W)."""
        squares = (points[:, None] - self.centres).square().sum(0)
        return gaussians_of(squares[:, None], self.exponents[:, MIDDLE])

    def _contract(self, points: Tensor) -> Tensor:
        """The contraction C a(j) as [(A, k), m, W], for an electron j at points (3, W)."""
        if self.coupling is None:
            return points[:0]
        return torch.einsum("aklm,alw->akmw", self.coupling, self._envelopes(points)).flatten(0, 1)

    def _values(self, electron: int, points: Tensor, walkers: Tensor | slice) -> Tensor:
        """The terms' sum (P, W') at points (3, P, W')."""
        form = self.form
        kinds = self.kinds[electron]
        others = self.others[electron]
        to_nuclei = (points[:, None] - self.centres[..., None]).square().sum(0)
        squares = (points[:, None] - self.positions[:, others][:, :, None, walkers]).square().sum(0)
        own = gaussians_of(to_nuclei[:, None], self.exponents[..., None])
        pairs = gaussians_of(squares[:, None], self.pair_exponents[..., None])
        total = torch.tensordot(form.weights[2:], own) + torch.tensordot(form.weights[kinds], pairs)
        total -= torch.tensordot(form.cusps[kinds] / DECAY, (-DECAY * squares.sqrt()).exp(), 1)
        if self.coupling is not None:
            total += (own[:, MIDDLE].flatten(0, 1) * self._sums(electron, pairs, walkers)).sum(0)
        if form.nuclear.needed:
            total += form.nuclear.inside(to_nuclei.sqrt().movedim(0, -1))[0].sum(-1)
        return total

    def _sums(self, electron: int, pairs: Tensor, walkers: Tensor | slice) -> Tensor:
        """einsum("jamw,jmxw->axw") of the other electrons' C a(j) with the pair Gaussians b."""
        contracted = self.contracted[..., walkers]
        total = pairs.new_zeros(contracted.shape[1], *pairs.shape[2:])
        for shift, terms in enumerate(pairs[:, MIDDLE], electron + 1):
            other = contracted[shift % len(contracted)]
            for weight, term in zip(other.unbind(1), terms, strict=True):
                total.addcmul_(weight[:, None], term)
        return total

    def _present(self, electron: int) -> Tensor:
        """The terms' sum (W,) where the electron is. It is kept until the next move."""
        if self._here is None or self._here[0] != electron:
            value = self._values(electron, self.positions[:, electron, None], slice(None))[0]
            self._here = electron, value
        return self._here[1]

    def ratios(self, electron: int, points: Tensor, walkers: Tensor | slice) -> Tensor:
        values = self._values(electron, points.permute(2, 1, 0).contiguous(), walkers)
        return (values - self._present(electron)[walkers]).exp().T

    def _gaussians(self, electron: int, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Offsets from the other electrons, and nuclear and pair Gaussians with derivatives."""
        offsets = points[:, None] - self.positions[:, self.others[electron]]
        own = _with_derivatives(points[:, None] - self.centres, self.exponents)
        return offsets, own, _with_derivatives(offsets, self.pair_exponents)

    def _derivatives(self, electron: int, points: Tensor) -> Tensor:
        """The terms' sum, its gradient and its Laplacian, (5, W), at points (3, W)."""
        form = self.form
        kinds = self.kinds[electron]
        offsets, own, pairs = self._gaussians(electron, points)
        total = form.weights[2:].flatten() @ own.flatten(1, 2)
        total += form.weights[kinds].flatten() @ pairs.flatten(1, 2)
        distances = offsets.square().sum(0).sqrt()
        cusp = form.cusps[kinds, None] * (-DECAY * distances).exp()
        radial = [(offsets, distances, -cusp / DECAY, cusp, -DECAY * cusp)]
        if form.nuclear.needed:
            offsets = points[:, None] - self.centres
            distances = offsets.square().sum(0).sqrt()
            value, first, second = form.nuclear.inside(distances.T).mT
            radial.append((offsets, distances, value, first, second))
        for offsets, distances, value, first, second in radial:
            slope = first / distances
            total += torch.cat([value[None], slope * offsets, (second + 2 * slope)[None]]).sum(1)
        if self.coupling is not None:
            a = own[:, :, MIDDLE].flatten(1, 2)
            sums = self._sums(electron, pairs.movedim(0, 2), slice(None)).transpose(0, 1)
            total += (a[0] * sums).sum(1)
            total[1:] += (a[1:] * sums[0]).sum(1)
            total[4] += 2 * (a[1:4] * sums[1:4]).sum((0, 1))
        return total

    def slopes(self, electron: int, points: Tensor | None, rough: bool) -> Slopes:
        here = self.positions[:, electron]
        there = here if points is None else points.T.contiguous()
        found = here.new_zeros(5, here.shape[1]) if rough else self._derivatives(electron, there)
        if points is None:
            self._change = torch.zeros_like(found[0])
            if not rough:
                self._here = electron, found[0]
        elif rough:
            old, new = self._values(electron, torch.stack([here, there], dim=1), slice(None))
            self._change = new - old
        else:
            self._change = found[0] - self._present(electron)
        return Slopes(self._change.exp(), found[1:4].T, found[4])

    def accept(self, electron: int, points: Tensor, mask: Tensor) -> Tensor:
        self.positions[:, electron] = points.T.where(mask, self.positions[:, electron])
        self.contracted[electron] = self._contract(self.positions[:, electron])
        self.log = self.log + self._change.where(mask, 0)
        self._here = None
        return torch.zeros_like(mask)  # these updates stay accurate

    def _by_weights(self, electron: int, envelopes: Tensor) -> Tensor:
        """dlog(psi)/dweights: the electron's share, then the gradient by it, as (weights, 4, W)."""
        own, pairs = (x[:4] for x in self._gaussians(electron, self.positions[:, electron])[1:])
        pairs[0] /= 2  # the other electron has the other half
        kinds = torch.nn.functional.one_hot(self.kinds[electron], 2).to(pairs)
        by_kind = [torch.einsum("djmw,js->smdw", pairs, kinds), own.movedim(0, 2)]
        if self.coupling is not None:
            a = own[:, :, MIDDLE].movedim(0, 2)[:, :, None, None]
            sums = torch.einsum(
                "djmw,jalw->almdw", pairs[:, :, MIDDLE], envelopes[self.others[electron]]
            )
            sums = sums.contiguous()[:, None]
            triples = a[..., :1, :] * sums
            triples[..., 1:, :] += 2 * a[..., 1:, :] * sums[..., :1, :]
            by_kind.append((triples + triples.transpose(1, 2)) / 2)
        return torch.cat([x.flatten(0, -3) for x in by_kind])

    def training_terms(self) -> tuple[Tensor, Tensor]:
        """O = dlog(psi)/dweights (W, weights), and the mean of grad O_k . grad O_l / 2."""
        shares = []
        squares = []
        envelopes = torch.stack([self._envelopes(x) for x in self.positions.unbind(1)])
        for electron in range(len(self.others)):
            terms = self._by_weights(electron, envelopes)
            shares.append(terms[:, 0])
            squares.append(terms[:, 1:].flatten(1) @ terms[:, 1:].flatten(1).T)
        return torch.stack(shares).sum(0).T, torch.stack(squares).sum(0) / (2 * len(self.log))
