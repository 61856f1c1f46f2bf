"""What a state needs in order to work under autograd and the transforms of `torch.func`."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor


@contextmanager
def making_constants() -> Iterator[None]:
    """Make tensors that may be cached, because no transform and no inference mode marks them."""
    with torch._C._DisableFuncTorch(), torch.inference_mode(False):
        yield


def is_traced(tensor: Tensor) -> bool:
    """Whether autograd, in either direction, or a transform follows what is made of a tensor."""
    return (
        (tensor.requires_grad and torch.is_grad_enabled())
        or torch.func.debug_unwrap(tensor) is not tensor
        or torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None
    )
