"""Keep torch from lowering the precision of the kernels' matrix products.

A program may allow TF32 or bfloat16 for float32 products, which also reaches complex64. That
leaves three digits, and puts energies millihartrees off.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

_FULL = ("ieee", "none")


def _backends() -> tuple[Any, Any]:
    return torch.backends.cuda.matmul, torch.backends.mkldnn.matmul  # type: ignore[attr-defined]


def allows_reduced_precision() -> bool:
    """Whether torch is set to use TF32 or bfloat16 for float32 products."""
    return any(backend.fp32_precision not in _FULL for backend in _backends())


@contextmanager
def _without_tf32() -> Iterator[None]:
    """Set full float32 precision, and restore both of torch's settings for it afterwards.

    torch has an older and a newer setting, and raises an error where the two disagree.
    """
    newer = [backend.fp32_precision for backend in _backends()]
    try:
        older = torch.get_float32_matmul_precision()
    except RuntimeError:  # only the newer one has been changed
        older = "highest"
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(older)
        for backend, setting in zip(_backends(), newer, strict=True):
            backend.fp32_precision = setting


@contextmanager
def full_precision() -> Iterator[None]:
    """Within this block, float32 means float32. The program's settings return afterwards."""
    with ExitStack() as stack:
        if allows_reduced_precision():
            stack.enter_context(_without_tf32())
        for device_type in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device_type):
                stack.enter_context(torch.autocast(device_type, enabled=False))
        yield
