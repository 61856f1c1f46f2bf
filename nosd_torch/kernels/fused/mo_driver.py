"""Run the compiled loop in the bra's MO basis on the workers, for several sets of kets at once."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from nosd_torch.kernels.fused.coupling import pack, terms
from nosd_torch.kernels.fused.mo_sweep import mo_sweep
from nosd_torch.kernels.fused.tables import PANEL_ROWS, as_tables
from nosd_torch.kernels.fused.tiles import Tiles, unflatten
from nosd_torch.kernels.integrals import Integrals
from nosd_torch.kernels.linalg import generalise, pivoted_complement
from nosd_torch.kernels.mo_basis import mo_integrals
from nosd_torch.kernels.pairs import MAX_AMPLIFICATION, MAX_INVERSE, overlaps, split_kets
from nosd_torch.kernels.types import Blocks, Response, chunks, take, to_double
from nosd_torch.kernels.workers import over_bras, stop_if_abandoned

_NEGLIGIBLE = {torch.float32: 1e-10, torch.float64: 1e-16}
"""A pair is skipped if |S| |inv(A)|^3, which bounds its elements and their derivatives in units of
the integrals, is below this. In a metal cluster, that holds for every spin-flipped image."""


class _Bra(NamedTuple):
    """One bra's orbitals (m, o_s) and MO integrals. `tables` has those of each layout of t."""

    occupied: Blocks
    constants: Any
    coupling: Any
    tables: dict[bool, tuple[Any, ...]]


class _KetSet:
    """Kets in the order of their overlap with one bra, so that negligible ones share tiles."""

    def __init__(self, bras: Blocks, kets: Blocks) -> None:
        self.is_rotated = len(kets) < len(bras)
        probe = take(generalise(bras) if self.is_rotated else bras, slice(1))
        sizes = overlaps(tuple(u.to(kets[0].dtype) for u in probe), kets)[0].abs()
        # Sorting by decades keeps rounding errors from changing the order.
        self.order = sizes.log10().div(4).ceil().argsort(descending=True, stable=True)
        self.own_order = self.order.argsort()
        self.kets = take(kets, self.order)
        self.tiles = Tiles(self.kets)


class _Sums:
    """One worker's elements and derivatives for one set of kets."""

    def __init__(self, bras: Blocks, kets: _KetSet, with_derivatives: bool) -> None:
        self._set = kets
        self._wanted = with_derivatives
        self._sums = self._zeros(kets.tiles)
        self._patches: list[tuple[Tensor, Tensor]] = []
        size, entries = bras[0].shape[1], kets.tiles.entries
        self._sizes = np.array([size, *(u.shape[2] for u in bras)])
        shapes = tuple((u.shape[2], size - u.shape[2]) for u in bras)
        self._terms = terms(shapes, kets.is_rotated, energy_only=not with_derivatives)
        self._planes = kets.tiles.array.new_empty(3, len(self._terms.entries)).numpy()
        self._work = kets.tiles.zeros(16 * entries + 7 * PANEL_ROWS + 2)

    def _zeros(self, tiles: Tiles) -> Tensor:
        return tiles.zeros(tiles.n_tiles if self._wanted else 0, 2, tiles.entries)

    def _sweep(self, bra: _Bra, kets: Tiles, sums: Tensor) -> tuple[Tensor, Any]:
        """The elements (2, K), and which pairs (K,) are too nearly orthogonal to be among them."""
        found = kets.zeros(kets.n_tiles, 3).numpy()
        tables = *bra.tables[self._set.is_rotated], self._terms.runs, self._planes
        arrays = bra.constants, kets.array.numpy(), (found, sums.numpy())
        mo_sweep(self._work.numpy(), self._sizes, tables, *arrays)
        found = found.transpose(1, 0, 3, 2).astype(float, order="C").view(complex).reshape(3, -1)
        return torch.from_numpy(found[:2, : kets.count]), found[2, : kets.count].real > 0

    def add(self, bra: _Bra) -> Tensor:
        """Add a bra's derivatives, and return its elements (2, K) in the kets' own order."""
        pack(bra.coupling, self._terms, self._planes)
        values, undone = self._sweep(bra, self._set.tiles, self._sums)
        if undone.any():
            which = torch.from_numpy(undone.nonzero()[0])
            occupied = generalise(bra.occupied) if self._set.is_rotated else bra.occupied
            parent, share, pieces = split_kets(occupied, to_double(take(self._set.kets, which)))
            tiles = Tiles(tuple(u.to(self._set.kets[0].dtype) for u in pieces))
            sums = self._zeros(tiles)
            values.index_add_(1, which[parent], self._sweep(bra, tiles, sums)[0] * share)
            if self._wanted:
                patch = tiles.by_ket(sums) * share[:, None].to(sums.dtype)
                self._patches.append((which[parent], patch))
        return values[:, self._set.own_order]

    def derivatives(self) -> Blocks:
        """The sums (2, K, m, o_s), in the kets' own order."""
        by_ket = self._set.tiles.by_ket(self._sums)
        for parent, patch in self._patches:
            by_ket.index_add_(1, parent, patch)
        return unflatten(by_ket[:, self._set.own_order], self._set.kets)


def _amplitudes(blocks: Blocks, rotated: bool) -> Any:
    """Tables of blocks (B, o_s, v_s) in the layout of t, with zeros where a spin flips."""
    if rotated:
        up, down = blocks
        blocks = pad(up, (0, 0, 0, down.shape[1])), pad(down, (0, 0, up.shape[1], 0))
    return as_tables(torch.cat([x.flatten(1) for x in blocks], dim=1))


class _Job:
    def __init__(
        self, integrals: Integrals, bras: Blocks, ket_sets: Sequence[Blocks], shift: float
    ) -> None:
        self.integrals = integrals
        self.bras = bras
        self.sets = [_KetSet(bras, kets) for kets in ket_sets]
        self.shift = shift

    def prepared(self, share: list[int], coeffs: Sequence[complex]) -> Iterator[tuple[int, _Bra]]:
        """The bras of a share with their MO integrals, which are made a few at a time."""
        like = self.sets[0].kets[0]
        dtype = like.real.dtype
        limits = np.square([MAX_INVERSE[dtype], MAX_AMPLIFICATION, _NEGLIGIBLE[dtype]])
        bras = take(self.bras, torch.tensor(share, dtype=torch.long, device=like.device))
        virtual, orders = zip(*map(pivoted_complement, bras), strict=True)
        picked = [order[:, : v.shape[2]] for v, order in zip(virtual, orders, strict=True)]
        origin = tuple(
            u.take_along_dim(rows[:, :, None], dim=1).mT.to(like.dtype)
            for u, rows in zip(bras, picked, strict=True)
        )
        common = as_tables(torch.cat(bras, dim=2).mH.to(like.dtype)), torch.cat(picked, 1).numpy()
        layouts = {x.is_rotated: (*common, _amplitudes(origin, x.is_rotated)) for x in self.sets}
        item = 4 * like.element_size() * sum(x.shape[1] * x.shape[2] for x in origin) ** 2
        for part in chunks(len(share), item, like.device):
            bases = take(bras, part), take(virtual, part)
            mo = mo_integrals(self.integrals, *bases, self.shift, like, take(orders, part))
            fock = {rotated: _amplitudes(mo.split(mo.fock), rotated) for rotated in layouts}
            for k, (energy, coupling) in enumerate(
                zip(mo.energy.tolist(), as_tables(mo.coupling), strict=True)
            ):
                stop_if_abandoned()
                own = part.start + k
                weight = coeffs[share[own]].conjugate()
                constants = np.array([energy.real, energy.imag, weight.real, weight.imag, *limits])
                tables = {key: (*(x[own] for x in layouts[key]), fock[key][k]) for key in layouts}
                yield share[own], _Bra(take(bras, own), constants, coupling, tables)


def mo_elements(
    integrals: Integrals, bras: Blocks, ket_sets: Sequence[Blocks], shift: float
) -> list[Tensor]:
    """This rank's rows of <I|H - shift|J> and <I|J>, shape (2, N, K) for each set of kets."""
    job = _Job(integrals, bras, ket_sets, shift)
    results = [bras[0].new_zeros(2, len(bras[0]), len(kets[0])) for kets in ket_sets]

    def work(share: list[int]) -> None:
        sums = [_Sums(bras, kets, with_derivatives=False) for kets in job.sets]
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
        sums = [_Sums(bras, kets, with_derivatives=True) for kets in job.sets]
        values = [coeffs.new_zeros(2, len(kets[0])) for kets in ket_sets]
        for index, bra in job.prepared(share, weights):
            for value, own in zip(values, sums, strict=True):
                value += weights[index].conjugate() * own.add(bra)
        return [Response(x, own.derivatives()) for x, own in zip(values, sums, strict=True)]

    shares = over_bras(work, len(coeffs), coeffs.device)
    return [reduce(Response.plus, of_set) for of_set in zip(*shares, strict=True)]
