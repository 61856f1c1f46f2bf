"""Small matrices of lane elements in one work array, as (offset, row stride, column stride)."""

from typing import Any

from numba import njit

from nosd_torch.kernels.fused.lanes import (
    VECTOR_BYTES,
    abs_square,
    add_product,
    any_less,
    load,
    reciprocal,
    splat,
    store,
    where_less,
)

# Tiles are as large as the registers allow: 32 with AVX-512, and 16 assumed elsewhere.
WIDE = VECTOR_BYTES == 64
_TILE_COLUMNS = 2 if WIDE else 1

View = tuple[int, int, int]
inlined = njit(
    nogil=True, error_model="numpy", _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True
)


@inlined
def put(w: Any, place: int, step: int, x0: Any, x1: Any, x2: Any, x3: Any, count: int) -> None:
    """Store the first `count` of four lane elements, `step` apart from `place` on."""
    store(w, place, x0)
    if count > 1:
        store(w, place + step, x1)
    if count > 2:
        store(w, place + 2 * step, x2)
    if count > 3:
        store(w, place + 3 * step, x3)


@inlined
def product(w: Any, c: View, a: View, b: View, shape: View) -> None:
    """C = A B for shape (rows, inner, columns), in register tiles of four rows."""
    rows, inner, columns = shape
    zero = splat(w, 0, 0)
    for i in range(0, rows, 4):
        count = rows - i
        r1, r2, r3 = min(1, count - 1) * a[1], min(2, count - 1) * a[1], min(3, count - 1) * a[1]
        for j in range(0, columns, _TILE_COLUMNS):
            p, q, place = a[0] + i * a[1], b[0] + j * b[2], c[0] + i * c[1] + j * c[2]
            x0 = x1 = x2 = x3 = y0 = y1 = y2 = y3 = zero
            if WIDE and j + 1 < columns:
                for _ in range(inner):
                    u, v = load(w, q), load(w, q + b[2])
                    f = load(w, p)
                    x0, y0 = add_product(x0, f, u), add_product(y0, f, v)
                    f = load(w, p + r1)
                    x1, y1 = add_product(x1, f, u), add_product(y1, f, v)
                    f = load(w, p + r2)
                    x2, y2 = add_product(x2, f, u), add_product(y2, f, v)
                    f = load(w, p + r3)
                    x3, y3 = add_product(x3, f, u), add_product(y3, f, v)
                    p += a[2]
                    q += b[1]
                put(w, place + c[2], c[1], y0, y1, y2, y3, count)
            else:
                for _ in range(inner):
                    u = load(w, q)
                    x0, x1 = add_product(x0, load(w, p), u), add_product(x1, load(w, p + r1), u)
                    x2 = add_product(x2, load(w, p + r2), u)
                    x3 = add_product(x3, load(w, p + r3), u)
                    p += a[2]
                    q += b[1]
            put(w, place, c[1], x0, x1, x2, x3, count)


@inlined
def determinant(w: Any, size: int, tiny: Any) -> Any:
    """The determinant of the matrix at the start of `w`, which is destroyed.

    Each lane has its own pivots. One whose square is below `tiny` is not divided by.
    """
    zero = splat(w, 0, 0)
    det = splat(w, 1, 0)
    for k in range(size):
        top = k * size
        for row in range(top + size, size * size, size):
            held, rival = abs_square(load(w, top + k)), abs_square(load(w, row + k))
            det = where_less(held, rival, zero - det, det)
            for j in range(k, size):
                x, y = load(w, top + j), load(w, row + j)
                store(w, top + j, where_less(held, rival, y, x))
                store(w, row + j, where_less(held, rival, x, y))
        pivot = load(w, top + k)
        det = det * pivot
        scale = where_less(abs_square(pivot), tiny, zero, zero - reciprocal(pivot))
        for row in range(top + size, size * size, size):
            factor = scale * load(w, row + k)
            for j in range(k + 1, size):
                store(w, row + j, add_product(load(w, row + j), factor, load(w, top + j)))
    return det


@inlined
def invert(w: Any, a: int, inverse: int, size: int) -> Any:
    """Gauss-Jordan elimination, each lane with its own pivots. Destroys A and returns det A."""
    zero = splat(w, 0, 0)
    det = splat(w, 1, 0)
    for i in range(size):
        for j in range(size):
            store(w, inverse + i * size + j, det if i == j else zero)
    for k in range(size):
        top = k * size
        for row in range(top + size, size * size, size):
            held, rival = abs_square(load(w, a + top + k)), abs_square(load(w, a + row + k))
            if not any_less(held, rival):
                continue
            det = where_less(held, rival, zero - det, det)
            for base, start in ((a, k), (inverse, 0)):
                for j in range(base + start, base + size):
                    x, y = load(w, top + j), load(w, row + j)
                    store(w, top + j, where_less(held, rival, y, x))
                    store(w, row + j, where_less(held, rival, x, y))
        pivot = load(w, a + top + k)
        det = det * pivot
        scale = reciprocal(pivot)
        for base, start in ((a, k + 1), (inverse, 0)):
            for j in range(base + start, base + size):
                store(w, top + j, load(w, top + j) * scale)
        for row in range(0, size * size, size):
            if row != top:
                factor = zero - load(w, a + row + k)
                for base, start in ((a, k + 1), (inverse, 0)):
                    for j in range(base + start, base + size):
                        store(w, row + j, add_product(load(w, row + j), factor, load(w, top + j)))
    return det


@inlined
def regular_inverses(
    w: Any, a: int, inverse: int, sizes: Any, rotated: bool, limits: Any
) -> tuple[Any, Any, Any]:
    """Invert the overlap matrix A of each block of a ket, which begins where its orbitals would.

    `sizes` holds m and each o_s, and `limits` the largest |inv(A)|^2 and |S|^2 |inv(A)|^6 of a
    regular pair. Returns S, a 1 in the regular lanes, and |S|^2 |inv(A)|^6. In the other lanes,
    S and inv(A) are set to zero.
    """
    zero, one = splat(w, 0, 0), splat(w, 1, 0)
    overlap = one
    largest = zero
    for s in range(len(sizes) - 1 - rotated):
        at = s * sizes[0] * sizes[1]
        n = sizes[1] + sizes[2] if rotated else sizes[s + 1]
        overlap = overlap * invert(w, a + at, inverse + at, n)
        for i in range(n * n):
            size = abs_square(load(w, inverse + at + i))
            largest = where_less(size, largest, largest, size) + (size - size)  # keeps NaN
    growth = abs_square(overlap * largest) * largest
    safe = where_less(largest, splat(w, limits[0], 0), one, zero)
    safe = where_less(growth, splat(w, limits[1], 0), safe, zero)
    for s in range(len(sizes) - 1 - rotated):
        at = s * sizes[0] * sizes[1]
        n = sizes[1] + sizes[2] if rotated else sizes[s + 1]
        for i in range(inverse + at, inverse + at + n * n):
            store(w, i, where_less(zero, safe, load(w, i), zero))
    return where_less(zero, safe, overlap, zero), safe, growth


@inlined
def accumulate(total: Any, place: int, scale: Any, w: Any, source: int, count: int) -> None:
    """Add `scale` times `count` elements of `w`, from `source` on, to `total` from `place` on."""
    for i in range(count):
        store(total, place + i, add_product(load(total, place + i), scale, load(w, source + i)))
