"""Work in pieces of a few seconds, which may be ended at any moment and taken up again."""

from collections.abc import Callable, Generator
from typing import Any, TypeVar, cast

from nosd_torch.kernels.workers import agree

_T = TypeVar("_T")

Kept = dict[str, Any]
"""The finished pieces, as tensors and plain values. An entry is replaced, and never changed."""

Run = tuple[int, int]
"""The start and the end of some consecutive items."""

PIECE_WORK = 4e10
"""The floating-point operations of a piece. One core does them in about two seconds."""


def once(kept: Kept, key: str, compute: Callable[[], _T]) -> _T:
    """A value that is computed only if it was not kept."""
    if key not in kept:
        kept[key] = compute()
    return cast(_T, kept[key])


def runs(count: int, size: float) -> list[Run]:
    """Cut `count` items into runs of `size`, and of at least one."""
    step = max(1, int(size))
    return [(start, min(count, start + step)) for start in range(0, count, step)]


def in_pieces(
    kept: Kept,
    key: str,
    plan: list[Any],
    value: _T,
    advance: Callable[..., _T],
    shares: tuple[float, float],
) -> Generator[float, None, _T]:
    """Replace a value by `advance(value, *piece)` for each piece of a plan, and return the last.

    The pieces that remain are kept with the value, since another machine would make another plan.
    After each piece it yields a share of the whole work, which rises between the two `shares`.
    """
    left, count, value = kept.get(key) or (*agree((plan, len(plan))), value)
    while left:
        left, value = left[1:], advance(value, *left[0])
        kept[key] = left, count, value
        yield shares[1] - (shares[1] - shares[0]) * len(left) / count
    return value
