"""Shapes shared by all kernels.

A set of determinants is a tuple of spin blocks: two (up, down) for unrestricted determinants, one
for generalised ones. Block s has shape (..., m, o_s), one orbital per column. Kernels expect
orthonormal columns unless they say otherwise. They work in the precision of the kets.

There are m orbitals, of which block s has o_s occupied and v_s empty. N counts the determinants of
a sum, B the bras of one batch, and K the kets.
"""

import math
import os
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

Blocks: TypeAlias = tuple[Tensor, ...]

WORK_BYTES = CACHE_BYTES = 1 << 25
"""Size to which kernels cut their temporaries on a CPU. Small enough to stay in its last cache."""

_UNKNOWN_MEMORY = 1 << 35  # of an accelerator that does not tell its own
_work_bytes: dict[torch.device, int] = {}


class Response(NamedTuple):
    """<X|O|J> for each ket J and a fixed bra state X. The first axis is O: H - shift, then 1."""

    value: Tensor  # (2, K)
    derivative: Blocks  # (2, K, m, o_s): holomorphic, by the orbitals of J

    def plus(self, other: "Response", weight: float = 1.0) -> "Response":
        """The response to the sum of this bra state and a multiple of another."""
        blocks = zip(self.derivative, other.derivative, strict=True)
        value = self.value.add(other.value, alpha=weight)
        return Response(value, tuple(a.add(b, alpha=weight) for a, b in blocks))


def take(blocks: Blocks, index: int | slice | Tensor) -> Blocks:
    """Index the determinant axis of every block."""
    return tuple(block[index] for block in blocks)


def join(*sets: Blocks) -> Blocks:
    """Concatenate sets of determinants."""
    return tuple(torch.cat(blocks) for blocks in zip(*sets, strict=True))


def to_double(blocks: Blocks) -> Blocks:
    """The blocks in complex128."""
    return tuple(block.to(torch.complex128) for block in blocks)


def compiles(device: torch.device) -> bool:
    """Whether the compiled loops may serve this device."""
    return device.type == "cpu" and os.environ.get("NOSD_FUSED") != "0"


def work_bytes(device: torch.device) -> int:
    """The number of bytes to which a kernel cuts its temporaries on this device.

    It depends on the device's total memory and not on what is free, so that the order of a sum, and
    with it the rounding, is reproducible.
    """
    if device.type == "cpu":
        return WORK_BYTES
    if device not in _work_bytes:
        known = device.type == "cuda"
        total = torch.cuda.get_device_properties(device).total_memory if known else _UNKNOWN_MEMORY
        _work_bytes[device] = total // 8
    return _work_bytes[device]


def shrink_work(device: torch.device) -> bool:
    """After running out of memory, ask for smaller chunks. False if that cannot help any more."""
    if work_bytes(device) <= WORK_BYTES:
        return False
    _work_bytes[device] //= 4
    return True


def chunks(count: int, item_bytes: int, device: torch.device, *, start: int = 0) -> list[slice]:
    """Cut the items from `start` to `count` into even runs that fit the work size."""
    runs = math.ceil((count - start) / max(1, work_bytes(device) // max(1, item_bytes)))
    ends = [start + (count - start) * k // runs for k in range(runs + 1)] if runs > 0 else []
    return [slice(a, b) for a, b in pairwise(ends)]


def in_precision(blocks: Blocks, like: Tensor) -> Blocks:
    """The blocks with the dtype of `like`."""
    return tuple(block.to(like.dtype) for block in blocks)


def zero_response(kets: Blocks) -> Response:
    """A response of zeros, to accumulate into. Its values are in double precision."""
    value = kets[0].new_zeros(2, len(kets[0]), dtype=torch.complex128)
    return Response(value, tuple(u.new_zeros(2, *u.mT.shape).mT for u in kets))
