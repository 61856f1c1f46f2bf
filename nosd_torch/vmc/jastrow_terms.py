"""The terms of a Jastrow factor that hold one electron, as a function of its position x.

    sum_A chi_A(|x - A|) + sum_j [ cusp(|x - j|) + sum_m (w_m + a(x) C_m a(j)) b_m(|x - j|) ]

The b are Gaussians in the distance of two electrons, and the a are Gaussians around the nuclei. So
the three-body part only makes the weights of the pair term depend on where the pair is.
"""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from nosd_torch.vmc.walkers import Slopes

if TYPE_CHECKING:
    from nosd_torch.vmc.jastrow import Jastrow

DECAY = 1.5  # per bohr, of the electron-electron cusp term
ENVELOPES = slice(3, 6)  # which of a nucleus's Gaussians are the a


def bells(squares: Tensor, exponents: Tensor) -> Tensor:
    """Gaussians (..., terms) of squared distances (...). The floor avoids slow denormal numbers."""
    return (squares[..., None] * -exponents).clamp(min=-80).exp()


def _radial(terms: Tensor, exponents: Tensor, squares: Tensor) -> tuple[Tensor, Tensor]:
    """f' / r and the Laplacian of each of these Gaussians."""
    slope = terms * (-2 * exponents)
    return slope, slope * (3 - 2 * exponents * squares[..., None])


class JastrowTerms:
    """A `Factor`. It also gives the derivatives by the weights, for training."""

    def __init__(self, jastrow: "Jastrow", positions: Tensor) -> None:
        self.jastrow, self.positions = jastrow, positions.clone()
        self.centres, self.log = jastrow.slater.gaussians.centres, jastrow.log_factor(positions)
        self.pair_exponents, self.exponents = jastrow.exponents[0], jastrow.exponents[2:]
        self.envelopes = self._around_nuclei(positions)[2][..., ENVELOPES].contiguous()
        count, device = positions.shape[1], positions.device
        spins = torch.arange(count, device=device) < jastrow.slater.n_electrons[0]
        self.others = [
            (e + 1 + torch.arange(count - 1, device=device)) % count for e in range(count)
        ]
        self.kinds = [(spins[x] == spins[e]).long() for e, x in enumerate(self.others)]
        self.coupling = jastrow.coupling()
        if self.coupling is not None:  # C a(j), as [walker, (A, k), j, m]
            self.pulls = (
                torch.einsum("aklm,wjal->wakjm", self.coupling, self.envelopes)
                .flatten(1, 2)
                .contiguous()
            )
        self._held: tuple[int, Tensor, Tensor | None] | None = None
        self._here: tuple[int, Tensor] | None = None

    def _around_nuclei(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        offsets = points[..., None, :] - self.centres
        squares = offsets.square().sum(-1)
        return offsets, squares, bells(squares, self.exponents)

    def _surroundings(self, electron: int) -> tuple[Tensor, Tensor | None]:
        """The other electrons (W, j, 3), and their pulls (W, (A, k), (j, m))."""
        if self._held is None or self._held[0] != electron:
            others = self.others[electron]
            pulls = None if self.coupling is None else self.pulls.index_select(2, others).flatten(2)
            self._held = electron, self.positions.index_select(1, others), pulls
        return self._held[1:]

    def _values(self, electron: int, points: Tensor, walkers: Tensor | slice) -> Tensor:
        """The terms' sum (W', P) at points (W', P, 3)."""
        jastrow, kinds, (others, pulls) = (
            self.jastrow,
            self.kinds[electron],
            self._surroundings(electron),
        )
        _, to_nuclei, own = self._around_nuclei(points)
        squares = (points[:, :, None] - others[walkers, None]).square().sum(3)
        pairs = bells(squares, self.pair_exponents).flatten(2)
        total = (
            own.flatten(2) @ jastrow.weights[2:].flatten()
            + pairs @ jastrow.weights[kinds].flatten()
        )
        total -= (-DECAY * squares.sqrt()).exp() @ jastrow.cusps[kinds] / DECAY
        if pulls is not None:
            total += ((pairs @ pulls[walkers].mT) * own[..., ENVELOPES].flatten(2)).sum(2)
        return (
            total + jastrow.nuclear.inside(to_nuclei.sqrt())[0].sum(2)
            if jastrow.nuclear.needed
            else total
        )

    def _present(self, electron: int) -> Tensor:
        if self._here is None or self._here[0] != electron:
            self._here = (
                electron,
                self._values(electron, self.positions[:, electron, None], slice(None))[:, 0],
            )
        return self._here[1]

    def ratios(self, electron: int, points: Tensor, walkers: Tensor | slice) -> Tensor:
        """Ratios (W', P) for points (W', P, 3) of the chosen walkers."""
        return (
            self._values(electron, points, walkers) - self._present(electron)[walkers, None]
        ).exp()

    def slopes(self, electron: int, points: Tensor | None) -> Slopes:
        """At points (W, 3), or where the electron is."""
        jastrow, kinds, (others, pulls) = (
            self.jastrow,
            self.kinds[electron],
            self._surroundings(electron),
        )
        here = self.positions[:, electron] if points is None else points
        from_nuclei, to_nuclei, own = self._around_nuclei(here)
        offsets = here[:, None] - others
        squares = offsets.square().sum(2)
        pairs, distances = bells(squares, self.pair_exponents), squares.sqrt()
        own_slope, own_laplacian = _radial(own, self.exponents, to_nuclei)
        own_weights, weights = jastrow.weights[2:], jastrow.weights[kinds]
        value, laplacian = own.flatten(1) @ own_weights.flatten(), 0
        envelopes = own[..., ENVELOPES]
        if pulls is not None:
            weights = weights + (envelopes.flatten(1)[:, None] @ pulls).view_as(pairs)
            # The b, and their gradients, summed over j and m for each a.
            slope = pairs * (-2 * self.pair_exponents)
            rows = torch.cat([pairs[:, None], slope[:, None] * offsets.mT[..., None]], dim=1)
            sums = (rows.flatten(2) @ pulls.mT).unflatten(2, envelopes.shape[1:])
            own_weights = own_weights.repeat(len(here), 1, 1)
            own_weights[..., ENVELOPES] += sums[:, 0]
            laplacian = 2 * (
                (sums[:, 1:] * own_slope[:, None, :, ENVELOPES]).sum(3) * from_nuclei.mT
            ).sum((1, 2))
        exponents = self.pair_exponents
        moments = (weights * pairs) @ torch.stack(
            [exponents**0, -2 * exponents, 4 * exponents**2], dim=1
        )
        cusp = jastrow.cusps[kinds] * (-DECAY * distances).exp()
        radial, own_radial = moments[..., 1] + cusp / distances, (own_weights * own_slope).sum(2)
        value = value + (moments[..., 0] - cusp / DECAY).sum(1)
        curved = 2 * radial + moments[..., 1] + moments[..., 2] * squares - DECAY * cusp
        laplacian = laplacian + curved.sum(1) + (own_weights * own_laplacian).sum((1, 2))
        if jastrow.nuclear.needed:
            chi, first, second = jastrow.nuclear.inside(to_nuclei.sqrt())
            first = first / to_nuclei.sqrt()
            value, own_radial = value + chi.sum(1), own_radial + first
            laplacian = laplacian + (second + 2 * first).sum(1)
        gradient = (radial[..., None] * offsets).sum(1) + (own_radial[..., None] * from_nuclei).sum(
            1
        )
        if points is None:
            self._here = electron, value
        self._change, self._envelopes = value - self._present(electron), envelopes
        return Slopes(self._change.exp(), gradient, laplacian)

    def accept(self, electron: int, points: Tensor, mask: Tensor) -> None:
        """Move the electron to the points of the last `slopes`, in the walkers of a mask (W,)."""
        self.positions[:, electron] = points.where(mask[:, None], self.positions[:, electron])
        self.log, self._held, self._here = self.log + self._change.where(mask, 0), None, None
        if self.coupling is not None:
            envelopes = self._envelopes.where(mask[:, None, None], self.envelopes[:, electron])
            self.envelopes[:, electron] = envelopes
            self.pulls[:, :, electron] = torch.einsum(
                "aklm,wal->wakm", self.coupling, envelopes
            ).flatten(1, 2)

    def _by_weights(self, electron: int) -> Tensor:
        """dlog(psi)/dweights: the electron's share, then the gradient by it, as (W, 4, weights)."""
        here, others = self.positions[:, electron], self.others[electron]

        def with_gradient(offsets: Tensor, exponents: Tensor) -> Tensor:
            terms = bells(offsets.square().sum(2), exponents)
            slopes = (-2 * exponents * terms)[:, None] * offsets.mT[..., None]
            return torch.cat([terms[:, None], slopes], dim=1)

        own = with_gradient(here[:, None] - self.centres, self.exponents)
        pairs = with_gradient(here[:, None] - self.positions[:, others], self.pair_exponents)
        pairs[:, 0] /= 2  # the other electron has the other half
        kinds = torch.nn.functional.one_hot(self.kinds[electron], 2).to(pairs)
        parts = [torch.einsum("wdjm,js->wdsm", pairs, kinds).flatten(2), own.flatten(2)]
        if self.coupling is not None:
            a = own[..., ENVELOPES, None, None]
            sums = torch.einsum("wdjm,wjal->wdalm", pairs, self.envelopes[:, others])[:, :, :, None]
            triples = a[:, :1] * sums
            triples[:, 1:] += 2 * a[:, 1:] * sums[:, :1]
            parts.append((triples + triples.transpose(3, 4)).flatten(2) / 2)
        return torch.cat(parts, dim=2)

    def training_terms(self) -> tuple[Tensor, Tensor]:
        """O = dlog(psi)/dweights (W, weights), and the mean of grad O_k . grad O_l / 2."""
        shares, squares = [], []
        for electron in range(len(self.others)):
            terms = self._by_weights(electron)
            shares.append(terms[:, 0])
            squares.append(terms[:, 1:].flatten(0, 1).T @ terms[:, 1:].flatten(0, 1))
        return torch.stack(shares).sum(0), torch.stack(squares).sum(0) / (2 * len(self.log))
