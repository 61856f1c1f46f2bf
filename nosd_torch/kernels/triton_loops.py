"""Products and inverses of small complex matrices on a GPU, with one warp for each pair.

Triton has no complex numbers, so the arrays come as `torch.view_as_real` gives them. Each has the
logical shape (B, K, rows, columns) and its own four strides, in complex numbers. No kernel is
specialised on a size or a stride, which would compile it again whenever a sum grows.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

_LEAST_TILE = 16  # of `tl.dot`
_COLUMNS = 32  # of a product, that one warp computes


def _unspecialised(function: Any) -> Any:
    numbers = [name for name, kind in function.__annotations__.items() if kind is tl.int32]
    return triton.jit(function, do_not_specialize=numbers)


@triton.jit
def _load(x: tl.tensor, places: tl.tensor, mask: tl.tensor) -> tl.tuple:
    return tl.split(tl.load(x + 2 * places[:, :, None] + tl.arange(0, 2), mask[:, :, None], 0))


@triton.jit
def _store(
    x: tl.tensor, places: tl.tensor, real: tl.tensor, imag: tl.tensor, mask: tl.tensor
) -> None:
    tl.store(x + 2 * places[:, :, None] + tl.arange(0, 2), tl.join(real, imag), mask[:, :, None])


@triton.jit
def _add_product(a: tl.tensor, b: tl.tensor, total: tl.tensor) -> tl.tensor:
    """In single precision, three products on the tensor cores together keep all its digits."""
    mode: tl.constexpr = "tf32x3" if total.dtype == tl.float32 else "ieee"
    return tl.dot(a, b, total, input_precision=mode, out_dtype=total.dtype)


@_unspecialised
def _product(
    a: tl.tensor, a0: tl.int32, a1: tl.int32, a2: tl.int32, a3: tl.int32,
    b: tl.tensor, b0: tl.int32, b1: tl.int32, b2: tl.int32, b3: tl.int32,
    c: tl.tensor, c0: tl.int32, c1: tl.int32, c2: tl.int32, c3: tl.int32,
    kets: tl.int32, rows: tl.int32, inner: tl.int32, columns: tl.int32,
    ROWS: tl.constexpr, INNER: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    pair = tl.program_id(0).to(tl.int64)
    bra, ket = pair // kets, pair % kets
    i = tl.arange(0, ROWS)[:, None]
    j = tl.program_id(1) * COLUMNS + tl.arange(0, COLUMNS)[None, :]
    real = tl.zeros((ROWS, COLUMNS), c.dtype.element_ty)
    imag = tl.zeros((ROWS, COLUMNS), c.dtype.element_ty)
    for start in range(0, inner, INNER):
        k = start + tl.arange(0, INNER)
        across, down = k[None, :], k[:, None]
        ar, ai = _load(a, bra * a0 + ket * a1 + i * a2 + across * a3, (i < rows) & (across < inner))
        br, bi = _load(b, bra * b0 + ket * b1 + down * b2 + j * b3, (down < inner) & (j < columns))
        real = _add_product(ar, br, real)
        real = _add_product(-ai, bi, real)
        imag = _add_product(ar, bi, imag)
        imag = _add_product(ai, br, imag)
    _store(c, bra * c0 + ket * c1 + i * c2 + j * c3, real, imag, (i < rows) & (j < columns))


@_unspecialised
def _invert(
    a: tl.tensor, a0: tl.int32, a1: tl.int32, a2: tl.int32, a3: tl.int32,
    c: tl.tensor, c0: tl.int32, c1: tl.int32, c2: tl.int32, c3: tl.int32,
    determinants: tl.tensor, kets: tl.int32, size: tl.int32, SIZE: tl.constexpr,
) -> None:  # fmt: skip
    """Gauss-Jordan elimination in place, with partial pivoting.

    No rows are swapped. If step k has its pivot in row p(k), the entry [p(k), j] ends as the entry
    [k, p(j)] of the inverse.
    """
    pair = tl.program_id(0).to(tl.int64)
    bra, ket = pair // kets, pair % kets
    i, j = tl.arange(0, SIZE)[:, None], tl.arange(0, SIZE)[None, :]
    real, imag = _load(a, bra * a0 + ket * a1 + i * a2 + j * a3, (i < size) & (j < size))
    step_of_row = tl.full((SIZE, 1), SIZE, tl.int32)
    row_of_step = tl.full((1, SIZE), SIZE, tl.int32)
    det_r, det_i = tl.full((), 1, real.dtype), tl.full((), 0, real.dtype)
    for k in range(size):
        column_r = tl.sum(tl.where(j == k, real, 0), 1, keep_dims=True)
        column_i = tl.sum(tl.where(j == k, imag, 0), 1, keep_dims=True)
        unused = (step_of_row == SIZE) & (i < size)
        sizes = tl.where(unused, tl.abs(column_r) + tl.abs(column_i), -1)
        p = tl.sum(tl.argmax(sizes, 0))
        pivot_r = tl.sum(tl.sum(tl.where(i == p, column_r, 0), 0))
        pivot_i = tl.sum(tl.sum(tl.where(i == p, column_i, 0), 0))
        sign = 1 - 2 * (tl.sum(tl.sum((unused & (i < p)).to(tl.int32), 0)) % 2)
        det_r, det_i = (
            sign * (det_r * pivot_r - det_i * pivot_i),
            sign * (det_r * pivot_i + det_i * pivot_r),
        )
        real, imag = tl.where(j == k, (i == p).to(real.dtype), real), tl.where(j == k, 0, imag)
        old_r = tl.sum(tl.where(i == p, real, 0), 0, keep_dims=True)
        old_i = tl.sum(tl.where(i == p, imag, 0), 0, keep_dims=True)
        scale = 1 / (pivot_r * pivot_r + pivot_i * pivot_i)
        row_r = (old_r * pivot_r + old_i * pivot_i) * scale
        row_i = (old_i * pivot_r - old_r * pivot_i) * scale
        real = tl.where(i == p, row_r, real - column_r * row_r + column_i * row_i)
        imag = tl.where(i == p, row_i, imag - column_r * row_i - column_i * row_r)
        step_of_row = tl.where(i == p, k, step_of_row)
        row_of_step = tl.where(j == k, p, row_of_step)
    places = bra * c0 + ket * c1 + step_of_row * c2 + row_of_step * c3
    _store(c, places, real, imag, (step_of_row < size) & (row_of_step < size))
    tl.store(determinants + 2 * pair, det_r)
    tl.store(determinants + 2 * pair + 1, det_i)


def _strided(matrices: Tensor, grid: torch.Size) -> tuple[Any, ...]:
    parts = torch.view_as_real(matrices.resolve_conj().resolve_neg().expand(*grid, -1, -1))
    return parts, *(x // 2 for x in parts.stride()[:4])


def product(a: Tensor, b: Tensor, out: Tensor) -> None:
    """Write `a @ b` to `out` (B, K, rows, columns)."""
    grid, (rows, columns) = out.shape[:2], out.shape[2:]
    tile_rows, tile_columns = (
        max(_LEAST_TILE, triton.next_power_of_2(x)) for x in (rows, min(columns, _COLUMNS))
    )
    _product[grid.numel(), triton.cdiv(columns, tile_columns)](
        *_strided(a, grid), *_strided(b, grid), *_strided(out, grid),
        grid[1], rows, a.shape[3], columns,
        tile_rows, _LEAST_TILE, tile_columns, num_warps=1, num_stages=1,
    )  # fmt: skip


def invert(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The determinants (B, K) and the inverses of matrices (B, K, n, n)."""
    grid, size = matrices.shape[:2], matrices.shape[2]
    determinants, inverses = matrices.new_empty(grid), matrices.new_empty(matrices.shape).mT
    _invert[(grid.numel(),)](
        *_strided(matrices, grid), *_strided(inverses, grid), torch.view_as_real(determinants),
        grid[1], size, triton.next_power_of_2(size), num_warps=1,
    )  # fmt: skip
    return determinants, inverses
