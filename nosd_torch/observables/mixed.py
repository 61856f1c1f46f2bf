"""Mixed estimates between a trial and the walkers of AFQMC."""

from typing import NamedTuple

import torch
from torch import Tensor

from nosd_torch.ansatz.all_electrons import PlainSum
from nosd_torch.kernels.embedded import Reduced, reduced, two_body_energies
from nosd_torch.kernels.greens import Greens
from nosd_torch.kernels.types import Blocks, chunks
from nosd_torch.kernels.workers import over_bras, serial_torch


class _Evaluated(NamedTuple):
    """A set of walkers, with what the trial has made of them."""

    walkers: Blocks
    reduced: tuple[Reduced, Reduced]
    overlaps: Tensor
    greens: Blocks


class Mixed:
    """The estimates <trial|O|walker> / <trial|walker> that AFQMC needs, batched over walkers.

    Walkers are blocks (W, M, c + o) for each spin, on any device. Their rows are `n_core` orbitals
    that every determinant of the trial fills, the trial's own m orbitals, and any empty ones.

    Args:
        trial: The determinants over their own orbitals, without the core.
        n_core: The number of core orbitals, c.
        device: Where to compute.
        dtype: The precision of all but the elimination of the core and the results.
    """

    # Slots keep ipie from writing the tensors into its output, as it does with any __dict__.
    __slots__ = ("_constant", "_greens", "_last", "_one_body", "_vectors", "n_core", "trial")

    def __init__(
        self, trial: PlainSum, n_core: int, device: torch.device, dtype: torch.dtype
    ) -> None:
        self.trial = PlainSum(*(x.to(device, dtype) for x in trial))
        self.n_core = n_core
        self._greens = Greens(self.trial.coeffs, self.trial[1:])
        self._last: _Evaluated | None = None

    def use(self, constant: float, one_body: Tensor, vectors: Tensor) -> None:
        """Set the Hamiltonian, from h (2, M, M) and Cholesky vectors (M * M, X)."""
        size = one_body.shape[1]
        like = self.trial.coeffs.real
        rows = self.n_core + self.trial.up.shape[1]
        self._constant = constant
        self._one_body = one_body[:, :rows].to(like.device)
        self._vectors = vectors.view(size, size, -1)[:rows].to(like).permute(2, 0, 1).contiguous()

    def _evaluated(self, walkers: Blocks) -> _Evaluated:
        """The last result is kept, as a step usually begins with the last step's walkers."""
        kets = tuple(u.to(self.trial.coeffs.device, copy=True) for u in walkers)
        if self._last is None or not all(map(torch.equal, kets, self._last.walkers)):
            sizes = self.n_core, self.trial.up.shape[1], self.trial.coeffs.dtype
            up = reduced(kets[0], *sizes)
            down = up if torch.equal(*kets) else reduced(kets[1], *sizes)
            overlaps, halves = self._greens((up.active, down.active))
            greens = up.greens(halves[0]), down.greens(halves[1])
            overlaps = overlaps.to(kets[0].dtype) * up.factor * down.factor
            self._last = _Evaluated(kets, (up, down), overlaps, greens)
        return self._last

    def greens(self, walkers: Blocks) -> tuple[Tensor, Blocks]:
        """Overlaps (W,), and for each spin the rows (W, c + m, M) of <p+ q> that are not zero."""
        with serial_torch():
            return self._evaluated(walkers)[2:]

    def force_bias(self, up: Tensor, down: Tensor) -> Tensor:
        """The mixed estimate of each Cholesky vector (W, X), from Green's functions (W, M, M)."""
        rows = self._vectors.shape[1]
        total = (up[:, :rows] + down[:, :rows]).flatten(1).to(self.trial.coeffs)
        parts = torch.cat([total.real, total.imag]) @ self._vectors.flatten(1).T
        return torch.complex(*parts.double().chunk(2))

    def energies(self, walkers: Blocks) -> Tensor:
        """The total, one-body and two-body local energies, (W, 3)."""
        with serial_torch():
            found = self._evaluated(walkers)
        terms = zip(self._one_body, found.greens, strict=True)
        one_body = self._constant + torch.stack([(h * g).sum((1, 2)) for h, g in terms]).sum(0)
        coeffs, *dets = self.trial
        up, down = found.reduced
        block = max(dets[0][0].numel(), dets[1][0].numel())
        rotated = self._vectors[:, :, 0].numel() * max(u.shape[2] for u in walkers)
        runs = chunks(len(one_body), 16 * (rotated + block * (block + len(coeffs))), coeffs.device)

        def work(share: list[int]) -> Tensor:
            values = torch.zeros_like(one_body)
            for run in (runs[k] for k in share):
                first = up.select(run)
                both = first, first if down is up else down.select(run)
                values[run] += two_body_energies(coeffs, tuple(dets), both, self._vectors)
            return values

        two_body = torch.stack(over_bras(work, len(runs), coeffs.device)).sum(0)
        return torch.stack([one_body + two_body, one_body, two_body], dim=1)
