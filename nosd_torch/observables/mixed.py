"""Mixed estimates between a trial and the walkers of AFQMC."""

import torch
from torch import Tensor

from nosd_torch.ansatz.all_electrons import PlainSum
from nosd_torch.kernels.elements import elements
from nosd_torch.kernels.greens import Greens
from nosd_torch.kernels.integrals import Factored, Integrals
from nosd_torch.kernels.linalg import orthonormalise
from nosd_torch.kernels.types import Blocks, take
from nosd_torch.kernels.workers import serial_torch


class Mixed:
    """The estimates <trial|O|walker> / <trial|walker> that AFQMC needs, batched over walkers.

    Walkers are blocks (W, m, o) for each spin, on any device.
    """

    __slots__ = ("_greens", "_last", "coeffs", "dets", "integrals")  # ipie writes out a __dict__

    def __init__(self, trial: PlainSum, device: torch.device) -> None:
        self.coeffs = trial.coeffs.to(device)
        self.dets = (trial.up.to(device), trial.down.to(device))
        self._greens = Greens(self.coeffs, self.dets)
        self._last: tuple[Blocks, tuple[Tensor, Blocks]] | None = None

    def use(self, core: float, one_body: Tensor, vectors: Tensor) -> None:
        """Set the Hamiltonian, from h (2, m, m) and Cholesky vectors (m * m, x)."""
        size = one_body.shape[1]
        like = self.coeffs.real
        vectors = vectors.to(like).unflatten(0, (size, size)).mT.contiguous()
        two_body = Factored(vectors, like.new_ones(vectors.shape[1]))
        density = tuple((u @ u.mH).real for u in take(self.dets, 0))
        self.integrals = Integrals(core, tuple(one_body.to(like)), two_body, density)

    def greens(self, walkers: Blocks) -> tuple[Tensor, Blocks]:
        """Overlaps (W,) and Green's functions (W, m, m) for each spin.

        The last result is kept, because a step usually begins with the walkers that ended the last.
        """
        with serial_torch():
            kets = tuple(u.to(self.coeffs, copy=True) for u in walkers)
            if self._last is None or not all(map(torch.equal, kets, self._last[0])):
                self._last = kets, self._greens(kets)
        return self._last[1]

    def energies(self, walkers: Blocks) -> Tensor:
        """The total, one-body and two-body local energies, (W, 3)."""
        with serial_torch():
            kets = orthonormalise(tuple(u.to(self.coeffs) for u in walkers))[0]
            numerator, overlap = self.coeffs.conj() @ elements(self.integrals, self.dets, kets)
            terms = zip(self.integrals.one_body, self.greens(walkers)[1], strict=True)
            by_spin = torch.stack([(h * g).sum((1, 2)) for h, g in terms])
            one_body = self.integrals.core + by_spin.sum(0)
            total = numerator / overlap
            return torch.stack([total, one_body, total - one_body], dim=1)
