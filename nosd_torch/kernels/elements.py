"""Hamiltonian matrix elements and their derivatives, by whichever kernel suits the data.

The compiled loop serves small bases on the CPU, where work on small matrices would dominate. The
bra-frame formulas serve everything else.
Kets in complex64 ask the compiled loop for single precision; the bra frames always work in double.
"""

import os
from functools import reduce
from typing import TYPE_CHECKING

from torch import Tensor

from nosd_torch.kernels.frames import add_frame_response, bra_frame, frame_elements
from nosd_torch.kernels.integrals import Integrals
from nosd_torch.kernels.types import Blocks, Response, take, to_double, zero_response
from nosd_torch.kernels.workers import over_bras, sum_over_ranks

if TYPE_CHECKING:
    from nosd_torch.kernels.fused.plan import Plan

_MAX_FUSED_ENTRIES = 2 * 58**2


def fused_plan(integrals: Integrals, kets: Blocks) -> "Plan | None":
    """The tables of the compiled loop, if it is the faster kernel for these determinants."""
    size = kets[0].shape[1]
    if kets[0].device.type != "cpu" or len(kets) * size**2 > _MAX_FUSED_ENTRIES:
        return None
    if os.environ.get("NOSD_FUSED") == "0":
        return None
    if "plan" not in integrals.cache:
        from nosd_torch.kernels.fused.plan import make_plan

        integrals.cache["plan"] = make_plan(integrals)
    plan: Plan = integrals.cache["plan"]
    # Real multiply-adds a pair. The frames run at about a sixth of the loop's rate, on twice the
    # pairs, and their many small operations cost as much as 100 000 more.
    electrons = sum(u.shape[2] for u in kets)
    excitations = sum(u.shape[2] * (size - u.shape[2]) for u in kets)
    frames = 4 * excitations**2 + 4 * electrons * size**4 / len(kets[0]) + 100_000
    return plan if 2 * len(plan.values) + 20 * electrons * size**2 < 12 * frames else None


def elements(integrals: Integrals, bras: Blocks, kets: Blocks, shift: float = 0.0) -> Tensor:
    """<I|H - shift|J> and <I|J>, shape (2, N, K)."""
    plan = fused_plan(integrals, kets)
    if plan is None:
        result, kets = bras[0].new_zeros(2, len(bras[0]), len(kets[0])), to_double(kets)

        def work(share: list[int]) -> None:
            for i in share:
                result[:, i] = frame_elements(bra_frame(integrals, take(bras, i)), kets, shift)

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
    plan = fused_plan(integrals, kets)
    if plan is not None:
        from nosd_torch.kernels.fused.driver import fused_response

        return fused_response(plan, bras, coeffs, kets, shift, ket_coeffs)
    kets = to_double(kets)

    def work(share: list[int]) -> Response:
        total = zero_response(kets)
        for i in share:
            add_frame_response(total, bra_frame(integrals, take(bras, i)), coeffs[i], kets, shift)
        return total

    return reduce(Response.plus, over_bras(work, len(coeffs), coeffs.device)), zero_response(bras)
