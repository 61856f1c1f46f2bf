"""Say what is wrong with a device, and what helps."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from nosd_torch.errors import InputError, option


def _trouble(device: str, error: Exception) -> str:
    if not device.startswith("cuda"):
        return f"it is unknown or has no double precision. Pass {option('device', 'cpu')}."
    if not torch.cuda.is_available():
        return f"CUDA is not available. Pass {option('device', 'cpu')}."
    cause = str(error).strip().partition("\n")[0]
    if any(word in cause.lower() for word in ("busy", "out of memory", "unavailable")):
        other = option("device", "cuda:1")
        return f"it is busy or full ({cause}). Wait for it, or choose another, as in {other}."
    count = torch.cuda.device_count()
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
            f"intact. Go on with {option('resume', True)} and a lower {option('memory')}, which "
            f"limits growth and EIDOS's subsets, or pass the run as {option('start')} with a lower "
            f"{option('n_dets')}."
        ) from None
