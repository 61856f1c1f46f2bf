"""Say what is wrong with a device, and what helps."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from nosd_torch.errors import InputError


def _trouble(device: str, error: Exception) -> str:
    if not device.startswith("cuda"):
        return "it is unknown or has no double precision. Pass --device cpu."
    if not torch.cuda.is_available():
        return "CUDA is not available. Pass --device cpu."
    cause, count = str(error).strip().partition("\n")[0], torch.cuda.device_count()
    if any(word in cause.lower() for word in ("busy", "out of memory", "unavailable")):
        return (
            f"it is busy or full ({cause}). Wait for it, or choose another, as in --device cuda:1."
        )
    return f"{cause}. This process sees {count} GPU(s), counted from cuda:0."


def checked_device(device: str | torch.device) -> torch.device:
    """The device, if it can be used and has double precision."""
    try:
        probe = torch.zeros((), dtype=torch.complex128, device=device)
        probe.item()
        return probe.device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(
            f"Cannot use the device {str(device)!r}: {_trouble(str(device), error)}"
        ) from None


@contextmanager
def naming_full_memory() -> Iterator[None]:
    """The kernels have already tried smaller chunks when this error reaches the top."""
    try:
        yield
    except torch.OutOfMemoryError:
        raise InputError(
            "The device ran out of memory, even with the smallest chunks. Any checkpoint is "
            "intact. Go on with --resume and a lower --memory, which limits growth and EIDOS's "
            "subsets, or start from it with --start and fewer --dets."
        ) from None
