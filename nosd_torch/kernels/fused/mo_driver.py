"""Run the compiled loop in the bra's MO basis on the workers, for several sets of kets at once."""

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from nosd_torch.kernels.fused.mo_sweep import mo_sweep
from nosd_torch.kernels.fused.tables import as_table
from nosd_torch.kernels.fused.tiles import Tiles, unflatten
from nosd_torch.kernels.integrals import Integrals
from nosd_torch.kernels.linalg import complement, generalise
from nosd_torch.kernels.mo_basis import exchange_coupling, mo_integrals
from nosd_torch.kernels.pairs import MAX_AMPLIFICATION, MAX_INVERSE, overlaps, split_kets
from nosd_torch.kernels.types import Blocks, Response, chunks, take, to_double
from nosd_torch.kernels.workers import over_bras, stop_if_abandoned

_NEGLIGIBLE = {torch.float32: 1e-10, torch.float64: 1e-16}
"""A pair is skipped if |S| |inv(A)|^3, which bounds its elements and their derivatives in units of
the integrals, is below this. In a metal cluster, that holds for every spin-flipped image."""


class _Bra:
    """One bra's MO integrals as the tables of `mo_sweep`."""

    def __init__(
        self, occupied: Blocks, tables: Sequence[Tensor], energy: complex, coeff: complex
    ) -> None:
        self.occupied = occupied
        self._tables = tuple(map(as_table, tables))
        self._sizes = np.array([occupied[0].shape[0], *(u.shape[1] for u in occupied)])
        dtype = tables[0].real.dtype
        limits = MAX_INVERSE[dtype], MAX_AMPLIFICATION, _NEGLIGIBLE[dtype]
        self._constants = np.array(
            [energy.real, energy.imag, coeff.real, -coeff.imag, *np.square(limits)]
        )

    def sweep(self, kets: Tiles, sums: Tensor) -> tuple[Tensor, Tensor]:
        """The elements (2, K), and which pairs (K,) are too nearly orthogonal to be among them."""
        found = kets.zeros(kets.n_tiles, 3)
        work = kets.zeros(7 * kets.entries + 1).numpy()
        out = found.numpy(), sums.numpy()
        mo_sweep(work, self._sizes, self._tables, self._constants, kets.array.numpy(), out)
        found = found.permute(1, 2, 0, 3).flatten(2)[..., : kets.count].double()
        return torch.complex(found[:2, 0], found[:2, 1]), found[2, 0] > 0


class _KetSet:
    """Kets in the order of their overlap with one bra, so that negligible ones share tiles."""

    def __init__(self, bras: Blocks, kets: Blocks) -> None:
        self.is_rotated = len(kets) < len(bras)
        probe = take(generalise(bras) if self.is_rotated else bras, slice(1))
        sizes = overlaps(tuple(u.to(kets[0].dtype) for u in probe), kets)[0].abs()
        # Sorting by decades keeps rounding errors from changing the order.
        self.order = sizes.log10().div(4).ceil().argsort(descending=True, stable=True)
        self.kets = take(kets, self.order)
        self.tiles = Tiles(self.kets)


class _Sums:
    """One worker's elements and derivatives for one set of kets."""

    def __init__(self, kets: _KetSet, with_derivatives: bool) -> None:
        self._set = kets
        self._wanted = with_derivatives
        self._sums = self._zeros(kets.tiles)
        self._patches: list[tuple[Tensor, Tensor]] = []

    def _zeros(self, tiles: Tiles) -> Tensor:
        return tiles.zeros(tiles.n_tiles if self._wanted else 0, 2, tiles.entries)

    def add(self, bra: _Bra) -> Tensor:
        """Add a bra's derivatives, and return its elements (2, K) in the kets' own order."""
        values, undone = bra.sweep(self._set.tiles, self._sums)
        if undone.any():
            which = undone.nonzero()[:, 0]
            occupied = generalise(bra.occupied) if self._set.is_rotated else bra.occupied
            parent, share, pieces = split_kets(occupied, to_double(take(self._set.kets, which)))
            tiles = Tiles(tuple(u.to(self._set.kets[0].dtype) for u in pieces))
            sums = self._zeros(tiles)
            values.index_add_(1, which[parent], bra.sweep(tiles, sums)[0] * share)
            if self._wanted:
                patch = tiles.by_ket(sums) * share[:, None].to(sums.dtype)
                self._patches.append((which[parent], patch))
        return values[:, self._set.order.argsort()]

    def derivatives(self) -> Blocks:
        """The sums (2, K, m, o_s), in the kets' own order."""
        by_ket = self._set.tiles.by_ket(self._sums)
        for parent, patch in self._patches:
            by_ket.index_add_(1, parent, patch)
        return unflatten(by_ket[:, self._set.order.argsort()], self._set.kets)


class _Job:
    def __init__(
        self, integrals: Integrals, bras: Blocks, ket_sets: Sequence[Blocks], shift: float
    ) -> None:
        self.integrals = integrals
        self.bras = bras
        self.virtual = tuple(complement(u) for u in bras)
        self.sets = [_KetSet(bras, kets) for kets in ket_sets]
        self.shift = shift

    def prepared(self, share: list[int], coeffs: Sequence[complex]) -> Iterator[tuple[int, _Bra]]:
        """The bras of a share with their MO integrals, which are made a few at a time."""
        like = self.sets[0].kets[0]
        numbers = (
            8
            * sum(u.shape[2] * v.shape[2] for u, v in zip(self.bras, self.virtual, strict=True))
            ** 2
        )
        for part in chunks(len(share), like.element_size() * numbers, like.device):
            index = torch.tensor(share[part], device=like.device)
            mo = mo_integrals(
                self.integrals, take(self.bras, index), take(self.virtual, index), self.shift, like
            )
            spaces = zip(mo.occupied, mo.virtual, strict=True)
            adjoints = torch.stack([torch.cat(x, dim=2).mH for x in spaces], dim=1)
            exchange = [mo.fock[:, :0]] * 2
            if any(x.is_rotated for x in self.sets):
                exchange = [exchange_coupling(mo, spin) for spin in (0, 1)]
            tables = zip(adjoints, mo.fock, mo.coupling, *exchange, strict=True)
            for bra, own, energy in zip(share[part], tables, mo.energy.tolist(), strict=True):
                stop_if_abandoned()
                yield bra, _Bra(take(self.bras, bra), own, energy, coeffs[bra])


def mo_elements(
    integrals: Integrals, bras: Blocks, ket_sets: Sequence[Blocks], shift: float
) -> list[Tensor]:
    """This rank's rows of <I|H - shift|J> and <I|J>, shape (2, N, K) for each set of kets."""
    job = _Job(integrals, bras, ket_sets, shift)
    results = [bras[0].new_zeros(2, len(bras[0]), len(kets[0])) for kets in ket_sets]

    def work(share: list[int]) -> None:
        sums = [_Sums(kets, with_derivatives=False) for kets in job.sets]
        for index, bra in job.prepared(share, [0] * len(bras[0])):
            for result, own in zip(results, sums, strict=True):
                result[:, index] = own.add(bra)

    over_bras(work, len(bras[0]), bras[0].device)
    return results


def mo_responses(
    integrals: Integrals, bras: Blocks, coeffs: Tensor, ket_sets: Sequence[Blocks], shift: float
) -> list[Response]:
    """This rank's share of <X|O|J> and its derivative, for each set of kets."""
    job = _Job(integrals, bras, ket_sets, shift)
    weights = coeffs.tolist()

    def work(share: list[int]) -> list[Response]:
        sums = [_Sums(kets, with_derivatives=True) for kets in job.sets]
        values = [coeffs.new_zeros(2, len(kets[0])) for kets in ket_sets]
        for index, bra in job.prepared(share, weights):
            for value, own in zip(values, sums, strict=True):
                value += weights[index].conjugate() * own.add(bra)
        return [Response(x, own.derivatives()) for x, own in zip(values, sums, strict=True)]

    shares = over_bras(work, len(coeffs), coeffs.device)
    return [reduce(Response.plus, of_set) for of_set in zip(*shares, strict=True)]
