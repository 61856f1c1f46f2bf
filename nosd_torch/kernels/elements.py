"""Hamiltonian matrix elements and their derivatives, by whichever kernel suits the data.

The compiled loop serves the CPU while a pair's Fock build is cheaper than its share of a frame. The
bra-frame formulas serve everything else. Kets in complex64 ask either for single precision. Kets of
one block beside bras of two are rotated in spin.
"""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from nosd_torch.kernels.frames import Frames, add_response, frame_runs, pair_elements, pair_numbers
from nosd_torch.kernels.integrals import Integrals
from nosd_torch.kernels.linalg import complement
from nosd_torch.kernels.pairs import Pairs, Rows, pair_grids
from nosd_torch.kernels.types import Blocks, Response, zero_response
from nosd_torch.kernels.workers import over_bras, sum_over_ranks

if TYPE_CHECKING:
    from nosd_torch.kernels.fused.plan import Plan

_CHEAP_PLAN = 64  # orbitals
_MAX_PLAN_VALUES = 100_000_000
_plans: "WeakKeyDictionary[Integrals, Plan]" = WeakKeyDictionary()


def compiles(device: torch.device) -> bool:
    """Whether the compiled loops may serve this device."""
    return device.type == "cpu" and os.environ.get("NOSD_FUSED") != "0"


@contextmanager
def torch_only() -> Iterator[None]:
    """Take the path of other devices on the CPU too."""
    saved, os.environ["NOSD_FUSED"] = os.environ.get("NOSD_FUSED", "1"), "0"
    try:
        yield
    finally:
        os.environ["NOSD_FUSED"] = saved


def _plan(integrals: Integrals) -> "Plan":
    if integrals not in _plans:
        from nosd_torch.kernels.fused.plan import make_plan

        # The plan gets a copy: a value that refers to its weak key would keep both alive.
        _plans[integrals] = make_plan(replace(integrals))
    return _plans[integrals]


def _plan_values(integrals: Integrals) -> int:
    """The numbers that map a density to its Fock matrix. A large plan is bounded, not built."""
    blocks, size = len(integrals.one_body), len(integrals.one_body[0])
    if size <= _CHEAP_PLAN and compiles(integrals.one_body[0].device):
        return len(_plan(integrals).values)  # far below the bound on a lattice
    irreps = torch.tensor(integrals.irreps or [0] * size, device="cpu")
    return blocks * int((irreps[:, None] ^ irreps).flatten().bincount().square().sum()) // 2


def _row_costs(
    integrals: Integrals, bras: Blocks, n_kets: int, rotated: bool
) -> tuple[float, float]:
    """The time of one bra's row of a gradient, in the compiled loop and in the frames.

    The unit is a real multiply-add at a GEMM's rate. The loop visits half of the pairs.
    """
    size, electrons = bras[0].shape[1], sum(u.shape[2] for u in bras)
    small = sum(u.shape[2] ** 2 for u in bras) * size
    excitations = sum(u.shape[2] * (size - u.shape[2]) for u in bras)
    values = _plan_values(integrals)
    loop = (
        (3 * values if values <= _MAX_PLAN_VALUES else math.inf)
        + 24 * electrons * size**2
        + 60 * small
    )
    pair = 4 * excitations**2 + 20 * electrons * size**2 + 60 * small + 100_000
    frame = 2 * integrals.two_body.transform_cost(electrons)[0] + 24 * electrons**2 * size**3
    n_kets *= 1 + rotated
    return loop * n_kets / 2, pair * n_kets + frame


def gradient_cost(
    integrals: Integrals, like: Blocks, n_bras: int, n_kets: int, rotated: bool
) -> float:
    """The cost of a gradient by the kernel that would serve it, in the unit of `_row_costs`."""
    loop, frames = _row_costs(integrals, like, n_kets, rotated)
    return n_bras * (min(loop, frames) if compiles(like[0].device) else frames)


def fused_plan(integrals: Integrals, bras: Blocks, kets: Blocks) -> "Plan | None":
    """The tables of the compiled loop, if it is the faster kernel for these determinants."""
    if not compiles(kets[0].device):
        return None
    loop, frames = _row_costs(integrals, bras, len(kets[0]), len(kets) < len(bras))
    return _plan(integrals) if loop < frames else None


def _grids(
    integrals: Integrals, bras: Blocks, share: list[int], kets: Blocks, shift: float, order: int
) -> Iterator[tuple[Rows, Frames, Pairs]]:
    virtual, numbers = tuple(complement(u) for u in bras), pair_numbers(kets)
    kets = tuple(u.mT.contiguous().mT for u in kets)  # as every grid wants them
    for _, rows, frames in frame_runs(integrals, bras, virtual, share, kets, shift, numbers):
        for pairs in pair_grids(
            frames.occupied, kets, order=order, numbers=numbers, virtual=frames.virtual
        ):
            yield rows, frames, pairs


def elements(integrals: Integrals, bras: Blocks, kets: Blocks, shift: float = 0.0) -> Tensor:
    """<I|H - shift|J> and <I|J>, shape (2, N, K)."""
    plan = fused_plan(integrals, bras, kets)
    if plan is None:
        result = bras[0].new_zeros(2, len(bras[0]), len(kets[0]))

        def work(share: list[int]) -> None:
            for rows, frames, pairs in _grids(integrals, bras, share, kets, shift, order=2):
                found = pair_elements(frames, pairs).to(result.dtype)
                first = pairs.origin is None
                result[:, rows, pairs.columns] = (
                    found if first else found + result[:, rows, pairs.columns]
                )

        over_bras(work, len(bras[0]), result.device)
    else:
        from nosd_torch.kernels.fused.driver import fused_elements

        result = fused_elements(plan, bras, kets, shift)
    sum_over_ranks(result)
    return result


def response(
    integrals: Integrals,
    bras: Blocks,
    coeffs: Tensor,
    kets: Blocks,
    shift: float,
    *,
    ket_coeffs: Tensor | None = None,
) -> tuple[Response, Response]:
    """<X|O|J> and its derivative for X = sum_I coeffs[I] |I>, in memory linear in N and K.

    Pass `ket_coeffs` when the kets are the images of the bras under a Hermitian projector,
    determinant by determinant. The kernel may then visit half of the pairs, and return the rest as
    a second response, <X|O P|I> for the bras themselves. The caller adds the two, and only their
    sum over all ranks is complete.
    """
    plan = fused_plan(integrals, bras, kets)
    if plan is not None:
        from nosd_torch.kernels.fused.driver import fused_response

        return fused_response(plan, bras, coeffs, kets, shift, ket_coeffs)

    def work(share: list[int]) -> Response:
        total = zero_response(kets)
        for rows, frames, pairs in _grids(integrals, bras, share, kets, shift, order=3):
            add_response(total, frames, coeffs[rows], pairs)
        return total

    return reduce(Response.plus, over_bras(work, len(coeffs), coeffs.device)), zero_response(bras)
