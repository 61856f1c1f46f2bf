"""Products and inverses of the small matrices (B, K, rows, columns) of a grid of pairs.

On a GPU, cuBLAS spends more time on these than on the large products. Kernels in Triton, which
comes with torch's CUDA build, take their place there. They are not differentiable.
"""

from functools import cache

import torch
from torch import Tensor

from nosd_torch.errors import warn
from nosd_torch.kernels.linalg import invert

_MOST_ROWS = 32  # a warp's registers hold no larger matrix
_LEAST_PAIRS = 2048  # fewer do not repay the seconds in which Triton compiles


@cache
def _has_triton(device: torch.device) -> bool:
    """Triton is missing on Windows, and needs a C compiler and a recent GPU."""
    try:
        from nosd_torch.kernels import triton_loops

        with torch.cuda.device(device):
            for dtype in (torch.complex64, torch.complex128):
                units = torch.ones(1, 1, 1, 1, dtype=dtype, device=device)
                triton_loops.product(units, units, triton_loops.invert(units)[1])
    except Exception as error:
        cause = str(error).strip().partition("\n")[0]
        warn(f"Triton does not work here ({cause}), so large sums take longer.")
        return False
    return True


def _suits_triton(*factors: Tensor) -> bool:
    first = factors[0]
    return (
        first.is_cuda
        and first.shape[:2].numel() >= _LEAST_PAIRS
        and first.shape[2] <= _MOST_ROWS
        and all(x.numel() and not x.requires_grad for x in factors)
        and _has_triton(first.device)
    )


def small_product(a: Tensor, b: Tensor, out: Tensor | None = None) -> Tensor:
    """`a @ b` for complex matrices. `b` may be shared by the bras, and `out` have any strides."""
    if not _suits_triton(a, b):
        return a @ b if out is None else out.copy_(a @ b)
    from nosd_torch.kernels import triton_loops

    out = a.new_empty(*a.shape[:3], b.shape[3]) if out is None else out
    with torch.cuda.device(a.device):
        triton_loops.product(a, b, out)
    return out


def small_inverse(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The determinants (B, K) and the inverses. Those of singular matrices are not finite."""
    if not _suits_triton(matrices):
        return invert(matrices)
    from nosd_torch.kernels import triton_loops

    with torch.cuda.device(matrices.device):
        return triton_loops.invert(matrices)
