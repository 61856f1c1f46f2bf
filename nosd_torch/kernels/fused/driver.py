"""Pack tensors for the compiled Fock loop, run it on the workers, and unpack its sums."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nosd_torch.kernels.fused.plan import Plan
from nosd_torch.kernels.fused.sweep import sweep
from nosd_torch.kernels.fused.tiles import Tiles, flatten, unflatten
from nosd_torch.kernels.linalg import generalise
from nosd_torch.kernels.pairs import MAX_AMPLIFICATION, MAX_INVERSE, split_kets
from nosd_torch.kernels.types import Blocks, Response, chunks, take, to_double
from nosd_torch.kernels.workers import over_bras


class _Job(Tiles):
    """Bras and kets in the layout of `sweep`, in the precision of the kets.

    With `images` > 0 the kets are that many images of each bra in turn; pairs below the diagonal
    are then left out, and those on it count half.
    """

    def __init__(
        self,
        plan: Plan,
        bras: Blocks,
        coeffs: Tensor,
        kets: Blocks,
        ket_coeffs: Tensor,
        shift: float,
        images: int = 0,
    ) -> None:
        owners = torch.arange(len(kets[0]), device="cpu") // max(1, images)
        super().__init__(kets, (ket_coeffs, owners))
        self.plan = plan
        self.bras = bras
        self.coeffs = coeffs
        self.shift = shift
        self.kets = kets
        self.ket_coeffs = ket_coeffs
        self.images = images
        self.bra_entries = sum(u[0].numel() for u in bras)
        self.rows = flatten(tuple(u.conj() for u in bras), coeffs.conj()).to(self.dtype)

    def run(
        self, share: list[int], ket_sums: Tensor, mirror: bool
    ) -> Iterator[tuple[list[int], Tensor, Tensor, Tensor]]:
        """Run the compiled loop for the bras of a share, and add their derivatives to `ket_sums`.

        Each batch yields the indices of its B bras, their elements (2, B, K), the weights (B, K) of
        the nearly orthogonal pairs that were left out, and with `mirror` the derivatives by the
        bras.
        """
        size = self.bras[0].shape[1]
        rotated = self.entries > self.bra_entries
        space = self.zeros(7 * self.entries + 10 * size * (size + 1) + 3)
        limits = (MAX_INVERSE[self.dtype] ** 2, MAX_AMPLIFICATION**2)
        inputs: tuple[Any, ...] = (
            np.array([size, *(u.shape[2] for u in self.bras)]),
            self.plan.tables(self.dtype),
            (self.plan.flips if rotated else self.plan).tables(self.dtype),
            np.array([self.plan.energy - self.shift, *limits]),
            self.rows.numpy(),
            self.array.numpy(),
        )
        for part in chunks(len(share), 128 * (self.count + 2 * self.entries), space.device):
            index = share[part]
            jobs = np.array([(i, i * self.images // self.lanes, self.images) for i in index])
            found = self.zeros(len(index), self.n_tiles, 3)
            bra_sums = self.zeros(len(index) if mirror else 0, 2, self.bra_entries)
            sweep(space.numpy(), *inputs, jobs, (found.numpy(), ket_sums.numpy(), bra_sums.numpy()))
            found = found.permute(2, 3, 0, 1, 4).flatten(3)[..., : self.count].double()
            sums = torch.view_as_complex(bra_sums.sum(-1)).transpose(0, 1)
            yield index, torch.complex(found[:2, 0], found[:2, 1]), found[2, 0], sums

    def repairs(
        self, index: list[int], undone: Tensor
    ) -> Iterator[tuple[int, Tensor, Tensor, "_Job"]]:
        """Split the nearly orthogonal pairs, whose weights are `undone` (B, K), into regular ones.

        For each bra that has any, this yields its row, the ket that each piece comes from, the
        pieces' weights, and a job that evaluates the pieces.
        """
        for row in undone.any(1).nonzero()[:, 0].tolist():
            which = undone[row].nonzero()[:, 0]
            one = slice(index[row], index[row] + 1)
            bra = take(self.bras, index[row])
            parent, share, kets = split_kets(
                generalise(bra) if len(self.kets) == 1 else bra, to_double(take(self.kets, which))
            )
            parent = which[parent]
            share = share * undone[row, parent]
            kets = tuple(u.to(self.kets[0].dtype) for u in kets)
            weights = self.ket_coeffs[parent] * share
            yield (
                row,
                parent,
                share,
                _Job(self.plan, take(self.bras, one), self.coeffs[one], kets, weights, self.shift),
            )


def fused_elements(plan: Plan, bras: Blocks, kets: Blocks, shift: float) -> Tensor:
    """This rank's rows of <I|H - shift|J> and <I|J>, shape (2, N, K)."""
    like = bras[0]
    job = _Job(plan, bras, like.new_zeros(len(like)), kets, like.new_zeros(len(kets[0])), shift)
    result = like.new_zeros(2, len(like), job.count)
    unwanted = job.zeros(0, 2, job.entries)

    def work(share: list[int]) -> None:
        for index, values, undone, _ in job.run(share, unwanted, mirror=False):
            for row, parent, weight, extra in job.repairs(index, undone):
                mended = next(extra.run([0], unwanted, mirror=False))[1]
                values[:, row].index_add_(1, parent, mended[:, 0] * weight)
            result[:, index] = values

    over_bras(work, len(like), like.device)
    return result


def fused_response(
    plan: Plan, bras: Blocks, coeffs: Tensor, kets: Blocks, shift: float, ket_coeffs: Tensor | None
) -> tuple[Response, Response | None]:
    """This rank's share of `kernels.elements.responses`, for one set of kets."""
    mirror = ket_coeffs is not None
    count = len(kets[0])
    weights = coeffs.new_zeros(count) if ket_coeffs is None else ket_coeffs
    job = _Job(plan, bras, coeffs, kets, weights, shift, count // len(coeffs) if mirror else 0)
    bra_value = coeffs.new_zeros(2, len(coeffs))
    by_bra = coeffs.new_zeros(2, len(coeffs), job.bra_entries)

    def work(share: list[int]) -> tuple[Tensor, Tensor, list[tuple[Tensor, Tensor]]]:
        ket_value = coeffs.new_zeros(2, count)
        ket_sums = job.zeros(job.n_tiles, 2, job.entries)
        patches = []
        for index, values, undone, sums in job.run(share, ket_sums, mirror):
            for row, parent, weight, extra in job.repairs(index, undone):
                extra_sums = extra.zeros(extra.n_tiles, 2, job.entries)
                _, mended, _, more = next(extra.run([0], extra_sums, mirror))
                values[:, row].index_add_(1, parent, mended[:, 0] * weight)
                patches.append((parent, extra.by_ket(extra_sums) * weight[:, None].to(job.dtype)))
                if mirror:
                    sums[:, row] += more[:, 0]
            ket_value += coeffs[index].conj() @ values
            if mirror:
                bra_value[:, index] = (values @ weights).conj()
                by_bra[:, index] = sums.conj().to(by_bra.dtype)
        return ket_value, ket_sums, patches

    (ket_value, ket_sums, patches), *others = over_bras(work, len(coeffs), coeffs.device)
    for value, sums, more in others:
        ket_value += value
        ket_sums += sums
        patches += more
    by_ket = job.by_ket(ket_sums)
    for parent, patch in patches:
        by_ket.index_add_(1, parent, patch)
    direct = Response(ket_value, unflatten(by_ket, kets))
    return direct, Response(bra_value, unflatten(by_bra, bras)) if mirror else None
