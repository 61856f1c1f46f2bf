"""How fast a device is: measured on an accelerator, and fixed on the CPU so that runs repeat."""

import math
import time
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from nosd_torch.kernels.precision import full_precision
from nosd_torch.kernels.workers import agree, rank_and_size

STEP_OVERHEAD = 5e8
"""What a step costs beside its pairs of determinants, in the unit of `elements.gradient_cost`."""

_TIMED_PRODUCT = 0.005  # seconds; a quicker product shows the device's latency, not its speed
_CALLS_IN_A_STEP = 900  # of operators, as counted in L-BFGS with the torch kernels
_BARE_PRODUCTS = 3  # the time of a kernel over that of its multiplications alone


class Rates(NamedTuple):
    """How the counted costs turn into time. The defaults are those of one core of a CPU."""

    seconds: float = 5e-11  # for a unit of cost, such that a step's calls take `STEP_OVERHEAD`
    arithmetic: float = 1.0  # the units of cost for one counted multiply-add
    double: float = 2.0  # what double precision costs over single


def timed(function: Callable[[], Tensor]) -> float:
    """The best time of three calls. Reading one number of the result waits for the device."""
    seconds = []
    for _ in range(3):
        begun = time.perf_counter()
        function().flatten()[0].item()
        seconds.append(time.perf_counter() - begun)
    return min(seconds)


@full_precision()
def gemm_rate(device: torch.device, dtype: torch.dtype) -> float:
    """The floating-point operations per second of a large complex matrix product."""
    for side in (512, 1024, 2048, 4096):
        matrix = torch.ones(side, side, dtype=dtype, device=device)
        seconds = timed(partial(lambda x: x @ x, matrix))
        if seconds > _TIMED_PRODUCT:
            break
    return 8 * side**3 / seconds


def step_latency(device: torch.device) -> float:
    """The seconds that the calls of one step take if they have next to no arithmetic."""
    units = torch.ones(_CALLS_IN_A_STEP // 10, 2, 2, 2, dtype=torch.complex128, device=device)
    return 10 * timed(lambda: torch.stack([x @ x for x in units]))


@cache
def _measured(device: torch.device, n_ranks: int) -> Rates:
    single, double = (gemm_rate(device, x) for x in (torch.complex64, torch.complex128))
    seconds = step_latency(device) / STEP_OVERHEAD
    found = seconds, 2 * _BARE_PRODUCTS / single / seconds, max(1, single / double)
    # Powers of two mostly come out alike, so that a seeded run on this device takes the same path.
    return agree(Rates(*(2.0 ** round(math.log2(x)) for x in found)))


def rates(device: torch.device) -> Rates:
    """A device's rates, which are measured once. All ranks must call this together."""
    return Rates() if device.type == "cpu" else _measured(device, rank_and_size()[1])
