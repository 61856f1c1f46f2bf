"""The compiled loops for overlaps and for double excitations, against dense formulas."""

from itertools import combinations_with_replacement

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from nosd_torch.kernels.fused.doubles import fused_doubles
from nosd_torch.kernels.fused.overlaps import fused_overlaps
from nosd_torch.kernels.linalg import seeded


def normal(rng, *shape):
    return torch.randn(shape, dtype=torch.complex128, generator=rng)


def by_torch(bras, kets):
    factors = [torch.linalg.det(u.mH[:, None] @ v) for u, v in zip(bras, kets, strict=True)]
    return torch.stack(factors).prod(0)


@given(st.lists(st.integers(0, 7), min_size=1, max_size=2), st.integers(1, 20), st.integers(0, 99))
def test_overlaps_are_products_of_determinants(counts, n_kets, seed):
    rng = seeded(seed)
    bras, kets = (tuple(normal(rng, n, 7, o) for o in counts) for n in (3, n_kets))
    torch.testing.assert_close(fused_overlaps(bras, kets), by_torch(bras, kets))


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_orthogonal_determinants_have_no_overlap_and_permuted_ones_a_sign(dtype):
    columns = [[0, 1, 2], [1, 0, 2], [2, 0, 1], [0, 1, 3], [3, 4, 5]]
    kets = torch.stack([torch.eye(6, dtype=dtype)[:, x] for x in columns])
    assert fused_overlaps((kets[:1],), (kets,)).tolist() == [[1, -1, 1, 0, 0]]


def test_an_overlap_keeps_a_number_that_is_not_finite():
    kets = normal(seeded(0), 2, 5, 3)
    kets[1, 2, 1] = torch.nan
    assert fused_overlaps((kets[:1],), (kets,)).isnan().tolist() == [[False, True]]


def amplitudes(rng, shapes):
    """Antisymmetric doubles [a, i, k, c] that keep the spin, and their blocks for the loop."""
    holes, particles = (torch.repeat_interleave(torch.tensor(x)) for x in zip(*shapes, strict=True))
    dense = normal(rng, len(particles), len(holes), len(holes), len(particles))
    dense *= (particles[:, None] == holes)[:, :, None, None] * (holes[:, None] == particles)
    dense = dense - dense.transpose(1, 2)
    dense = dense - dense.transpose(0, 3)
    i, k = torch.triu_indices(len(holes), len(holes), 1)
    blocks = {}
    for s, t in combinations_with_replacement(range(len(shapes)), 2):
        own = (holes[i] == s) & (holes[k] == t)
        blocks[s, t] = dense[particles == s][:, i[own], k[own]][None, :, :, particles == t]
    return dense, {key: x for key, x in blocks.items() if x.numel()}, holes, particles


SHAPE = st.tuples(st.integers(0, 6), st.integers(0, 6))


@given(st.lists(SHAPE, min_size=1, max_size=2), st.booleans(), st.integers(1, 2), st.integers(1, 9))
def test_doubles_overlap_by_wicks_theorem(shapes, rotated, n_conjugates, group):
    rng = seeded(group)
    left, left_blocks, holes, particles = amplitudes(rng, shapes)
    right, right_blocks, _, _ = amplitudes(rng, shapes)
    z, a = (
        normal(rng, 1, n_conjugates * group, len(x), len(x)) * ((x[:, None] == x) | rotated)
        for x in (particles, holes)
    )
    found = fused_doubles(
        (left_blocks, right_blocks), (z, a), (n_conjugates, group), shapes, rotated
    )
    for ket in range(n_conjugates * group):
        moved = torch.einsum("aikc,ab,cd->bikd", left, z[0, ket], z[0, ket])
        own = right if ket < group else right.conj()
        met = torch.einsum("bjld,ji,lk->bikd", own, a[0, ket], a[0, ket])
        torch.testing.assert_close(found[0, ket], (moved * met).sum() / 4)
