"""Hamiltonian matrix elements and their derivatives, by whichever kernel suits the data.

On the CPU, one compiled loop builds a Fock matrix for each pair, and another works in the bra's MO
basis; a count of the work chooses between them. Other devices take the MO-basis formulas in torch.

The kets come in sets, which share each bra's MO integrals. Kets in complex64 ask for single
precision. Kets of one block beside bras of two are rotated in spin.
"""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce
from typing import TYPE_CHECKING, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from nosd_torch.kernels.integrals import Integrals
from nosd_torch.kernels.linalg import complement
from nosd_torch.kernels.mo_basis import (
    MOIntegrals,
    add_response,
    mo_runs,
    pair_elements,
    pair_numbers,
    transforms_compiled,
)
from nosd_torch.kernels.pairs import Pairs, Rows, pair_grids
from nosd_torch.kernels.types import Blocks, Response, compiles, zero_response
from nosd_torch.kernels.workers import over_bras, sum_over_ranks

if TYPE_CHECKING:
    from nosd_torch.kernels.fused.plan import Plan

_CHEAP_PLAN = 64  # orbitals
_BRA_OVERHEAD = 5e7  # the calls that prepare one bra's MO integrals for the compiled loop
_MAX_PLAN_VALUES = 100_000_000
_plans: "WeakKeyDictionary[Integrals, Plan]" = WeakKeyDictionary()


@contextmanager
def torch_only() -> Iterator[None]:
    """Within this block, the CPU uses the torch kernels of other devices, not its compiled ones."""
    saved = os.environ.get("NOSD_FUSED", "1")
    os.environ["NOSD_FUSED"] = "0"
    try:
        yield
    finally:
        os.environ["NOSD_FUSED"] = saved


def _plan(integrals: Integrals) -> "Plan":
    if integrals not in _plans:
        from nosd_torch.kernels.fused.plan import make_plan

        # A lattice's interaction keeps the parity of each site, so it respects any labels.
        sites = tuple(range(len(integrals.one_body[0])))
        irreps = sites if integrals.is_lattice_model else integrals.irreps
        # The plan gets a copy: a value that refers to its weak key would keep both alive.
        _plans[integrals] = make_plan(replace(integrals, irreps=irreps))
    return _plans[integrals]


def _plan_values(integrals: Integrals) -> int:
    """How many numbers the Fock loop reads to map a density to its Fock matrix.

    For many orbitals this is an upper bound, so that their plan need not be built.
    """
    blocks = len(integrals.one_body)
    size = len(integrals.one_body[0])
    is_cheap = size <= _CHEAP_PLAN or integrals.is_lattice_model
    if is_cheap and compiles(integrals.one_body[0].device):
        return len(_plan(integrals).values)  # far below the bound on a lattice
    irreps = torch.tensor(integrals.irreps or [0] * size, device="cpu")
    return blocks * int((irreps[:, None] ^ irreps).flatten().bincount().square().sum()) // 2


class KetCounts(NamedTuple):
    """The numbers of kets, without and with a spin rotation, that each bra is paired with."""

    plain: int
    rotated: int = 0


def _row_costs(
    integrals: Integrals, bras: Blocks, kets: KetCounts, energy_only: bool
) -> tuple[float, float]:
    """The time of one bra's row of a gradient, or of elements, in the Fock loop and the MO basis.

    The unit is about one real multiply-add, and the factors are fitted to timings. For a gradient,
    the Fock loop visits half of the pairs.
    """
    fock_share, share = (0.8, 0.55) if energy_only else (0.5, 1.0)
    size = bras[0].shape[1]
    electrons = sum(u.shape[2] for u in bras)
    small = sum(u.shape[2] ** 2 for u in bras) * size
    excitations = sum(u.shape[2] * (size - u.shape[2]) for u in bras)
    if transforms_compiled(integrals):
        transform = (1.8 * size + 3.7 * electrons) * electrons * size**3
        transform += 420 * excitations**2 + _BRA_OVERHEAD
    else:
        transform = (
            2 * integrals.two_body.transform_cost(electrons)[0] + 24 * electrons**2 * size**3
        )
    if not compiles(bras[0].device):
        pair = 4 * excitations**2 + 20 * electrons * size**2 + 60 * small + 100_000
        return math.inf, transform + share * pair * (kets.plain + 2 * kets.rotated)
    values = _plan_values(integrals)
    fock = fock_share * (3 * values + 24 * electrons * size**2 + 60 * small)
    plain = 2.9 * excitations**2 + 150 * excitations + 40 * small
    rotated = 4.4 * excitations**2 + 300 * excitations + 130 * small
    return (
        fock * (kets.plain + 2 * kets.rotated) if values <= _MAX_PLAN_VALUES else math.inf,
        transform + share * (plain * kets.plain + rotated * kets.rotated),
    )


def gradient_cost(
    integrals: Integrals, like: Blocks, n_bras: int, kets: KetCounts, *, energy_only: bool = False
) -> float:
    """The cost of a gradient, or of the elements alone, by the kernel that would serve it."""
    return n_bras * min(_row_costs(integrals, like, kets, energy_only))


def _takes_fock_loop(
    integrals: Integrals, bras: Blocks, ket_sets: Sequence[Blocks], *, energy_only: bool = False
) -> bool:
    rotated = sum(len(kets[0]) for kets in ket_sets if len(kets) < len(bras))
    plain = sum(len(kets[0]) for kets in ket_sets) - rotated
    fock, in_mo_basis = _row_costs(integrals, bras, KetCounts(plain, rotated), energy_only)
    return fock < in_mo_basis


def _grids(
    integrals: Integrals,
    bras: Blocks,
    share: list[int],
    ket_sets: Sequence[Blocks],
    shift: float,
    order: int,
) -> Iterator[tuple[int, Rows, MOIntegrals, Pairs]]:
    """Yield the grids of pairs for the torch kernels.

    Each comes after the number of its set of kets, the index of its bras, and their MO integrals.
    """
    virtual = tuple(complement(u) for u in bras)
    ket_sets = [tuple(u.mT.contiguous().mT for u in kets) for kets in ket_sets]  # as grids want
    largest = max(ket_sets, key=lambda kets: len(kets[0]) * pair_numbers(kets))
    runs = mo_runs(integrals, bras, virtual, share, largest, shift, pair_numbers(largest))
    for _, rows, mo in runs:
        for number, kets in enumerate(ket_sets):
            size = pair_numbers(kets)
            grids = pair_grids(mo.occupied, kets, order=order, numbers=size, virtual=mo.virtual)
            for pairs in grids:
                yield number, rows, mo, pairs


def _torch_elements(
    integrals: Integrals, bras: Blocks, ket_sets: Sequence[Blocks], shift: float
) -> list[Tensor]:
    results = [bras[0].new_zeros(2, len(bras[0]), len(kets[0])) for kets in ket_sets]

    def work(share: list[int]) -> None:
        for number, rows, mo, pairs in _grids(integrals, bras, share, ket_sets, shift, order=2):
            result = results[number]
            found = pair_elements(mo, pairs).to(result.dtype)
            if pairs.origin is not None:  # further pieces of pairs that were split
                found += result[:, rows, pairs.columns]
            result[:, rows, pairs.columns] = found

    over_bras(work, len(bras[0]), bras[0].device)
    return results


def elements_of_sets(
    integrals: Integrals, bras: Blocks, ket_sets: Sequence[Blocks], shift: float = 0.0
) -> list[Tensor]:
    """<I|H - shift|J> and <I|J>, shape (2, N, K), for each set of kets.

    The bras are (N, m, o_s), and a set of kets is (K, m, o_s). All ranks must call this together.
    """
    if not compiles(bras[0].device):
        results = _torch_elements(integrals, bras, ket_sets, shift)
    elif _takes_fock_loop(integrals, bras, ket_sets, energy_only=True):
        from nosd_torch.kernels.fused.driver import fused_elements

        results = [fused_elements(_plan(integrals), bras, kets, shift) for kets in ket_sets]
    else:
        from nosd_torch.kernels.fused.mo_driver import mo_elements

        results = mo_elements(integrals, bras, ket_sets, shift)
    sum_over_ranks(*results)
    return results


def _torch_responses(
    integrals: Integrals, bras: Blocks, coeffs: Tensor, ket_sets: Sequence[Blocks], shift: float
) -> list[Response]:
    def work(share: list[int]) -> list[Response]:
        totals = [zero_response(kets) for kets in ket_sets]
        for number, rows, mo, pairs in _grids(integrals, bras, share, ket_sets, shift, order=3):
            add_response(totals[number], mo, coeffs[rows], pairs)
        return totals

    shares = over_bras(work, len(coeffs), coeffs.device)
    return [reduce(Response.plus, of_set) for of_set in zip(*shares, strict=True)]


def responses(
    integrals: Integrals,
    bras: Blocks,
    coeffs: Tensor,
    ket_sets: Sequence[Blocks],
    shift: float,
    ket_coeffs: Sequence[Tensor | None],
) -> list[tuple[Response, Response | None]]:
    """For each set, <X|O|J> and its derivative, with X = sum_I coeffs[I] |I>.

    The bras are (N, m, o_s) with `coeffs` (N,), and a set of kets is (K, m, o_s).

    The memory is linear in the numbers of bras and kets. Pass a set's `ket_coeffs` when its kets
    are the images of the bras under a Hermitian projector, determinant by determinant. The kernel
    may then visit half of the pairs, and return the rest as a second response, <X|O P|I> for the
    bras themselves. The caller adds the two, and only their sum over all ranks is complete.
    """
    if not compiles(coeffs.device):
        return [(x, None) for x in _torch_responses(integrals, bras, coeffs, ket_sets, shift)]
    if _takes_fock_loop(integrals, bras, ket_sets):
        from nosd_torch.kernels.fused.driver import fused_response

        return [
            fused_response(_plan(integrals), bras, coeffs, kets, shift, weights)
            for kets, weights in zip(ket_sets, ket_coeffs, strict=True)
        ]
    from nosd_torch.kernels.fused.mo_driver import mo_responses

    return [(x, None) for x in mo_responses(integrals, bras, coeffs, ket_sets, shift)]
