"""Shapes shared by all kernels.

A set of determinants is a tuple of spin blocks: two (up, down) for unrestricted determinants, one
for generalised ones. Block s has shape (..., m, o_s), one orbital per column. Kernels expect
orthonormal columns unless they say otherwise.
"""

from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

Blocks: TypeAlias = tuple[Tensor, ...]

WORK_BYTES = 1 << 25
"""Size to which kernels cut their temporaries. Small enough to stay in a CPU's last cache."""


class Response(NamedTuple):
    """<X|O|J> for each ket J and a fixed bra state X. The first axis is O: H - shift, then 1."""

    value: Tensor  # (2, K)
    derivative: Blocks  # (2, K, m, o_s): holomorphic, by the orbitals of J

    def plus(self, other: "Response") -> "Response":
        """The response to the sum of two bra states."""
        parts = zip(self.derivative, other.derivative, strict=True)
        return Response(self.value + other.value, tuple(a + b for a, b in parts))


def take(blocks: Blocks, index: int | slice | Tensor) -> Blocks:
    """Index the determinant axis of every block."""
    return tuple(block[index] for block in blocks)


def join(*sets: Blocks) -> Blocks:
    """Concatenate sets of determinants."""
    return tuple(torch.cat(parts) for parts in zip(*sets, strict=True))


def to_double(blocks: Blocks) -> Blocks:
    """The blocks in complex128."""
    return tuple(block.to(torch.complex128) for block in blocks)


def chunks(count: int, item_bytes: int, device: torch.device) -> list[slice]:
    """Cut `count` items into runs that fit the work size. Accelerators get longer runs."""
    budget = WORK_BYTES if device.type == "cpu" else 32 * WORK_BYTES
    length = max(1, budget // max(1, item_bytes))
    return [slice(start, min(count, start + length)) for start in range(0, count, length)]


def zero_response(kets: Blocks) -> Response:
    """A response of zeros, to accumulate into."""
    return Response(
        kets[0].new_zeros(2, len(kets[0])), tuple(u.new_zeros(2, *u.shape) for u in kets)
    )
