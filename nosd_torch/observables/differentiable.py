"""Hand a real function that knows its own first two derivatives to autograd and `torch.func`.

Its kernels see only plain tensors, so they may be compiled and may branch on their data.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.autograd import forward_ad


class Smooth(Protocol):
    """A real function of a real vector x, shape (P,)."""

    def value(self, x: Tensor) -> Tensor:
        """The value, shape ()."""

    def gradient(self, x: Tensor) -> Tensor:
        """The gradient, shape (P,)."""

    def hessian_product(self, x: Tensor, direction: Tensor) -> Tensor:
        """The Hessian times a `direction` (P,) that is not zero."""


@contextmanager
def _primals(ctx: Any) -> Iterator[list[Tensor]]:
    """The saved inputs of a `jvp`, which torch would otherwise hide from an outer `jvp`."""
    with forward_ad._set_fwd_grad_enabled(True):
        yield [forward_ad.unpack_dual(x).primal for x in ctx.saved_tensors]


class _Kernel(torch.autograd.Function):
    """Its arguments are a `Smooth` function, the point x, and any directions."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.function, *vectors = inputs
        ctx.save_for_backward(*vectors)
        ctx.save_for_forward(*vectors)

    @classmethod
    def vmap(cls, info: Any, in_dims: Any, function: Smooth, *vectors: Tensor) -> Any:
        batches = [
            x.expand(info.batch_size, -1) if dim is None else x.movedim(dim, 0)
            for x, dim in zip(vectors, in_dims[1:], strict=True)
        ]
        return torch.stack([cls.apply(function, *one) for one in zip(*batches, strict=True)]), 0


class Value(_Kernel):
    """`Value.apply(function, x)` is the function's value, which can be differentiated twice."""

    @staticmethod
    def forward(function: Smooth, x: Tensor) -> Tensor:
        return function.value(x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        return None, grad * _Gradient.apply(ctx.function, *ctx.saved_tensors)

    @staticmethod
    def jvp(ctx: Any, _: None, tangent: Tensor) -> Any:
        with _primals(ctx) as (x,):
            return tangent @ _Gradient.apply(ctx.function, x)


class _Gradient(_Kernel):
    """The derivative of the gradient along any directions. It is symmetric and linear in them."""

    @staticmethod
    def forward(function: Smooth, x: Tensor, *directions: Tensor) -> Tensor:
        if not directions:
            return function.gradient(x)
        if not all(v.any() for v in directions):  # as in torch's `hvp`, which differentiates thrice
            return torch.zeros_like(x)
        if len(directions) > 1:
            raise NotImplementedError("The energy can be differentiated twice, but no further.")
        return function.hessian_product(x, *directions)

    @staticmethod
    def _by_each(function: Smooth, vectors: list[Tensor], k: int, change: Tensor) -> Any:
        """The derivative by `vectors[k]`, which is x or a direction, applied to its `change`."""
        x, *directions = vectors
        others = [v for j, v in enumerate(directions, 1) if j != k]
        return _Gradient.apply(function, x, *others, change)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        return None, *(
            _Gradient._by_each(ctx.function, ctx.saved_tensors, k, grad) if wanted else None
            for k, wanted in enumerate(ctx.needs_input_grad[1:])
        )

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor) -> Any:
        with _primals(ctx) as vectors:
            return sum(_Gradient._by_each(ctx.function, vectors, *x) for x in enumerate(tangents))
