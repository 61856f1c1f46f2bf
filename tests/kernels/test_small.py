"""On CUDA, these are the tests of the kernels in Triton."""

import pytest
import torch

from nosd_torch.kernels import small
from nosd_torch.kernels.linalg import seeded

PRECISIONS = pytest.mark.parametrize(
    ("dtype", "rounding"), [(torch.complex64, 1e-4), (torch.complex128, 1e-12)]
)


@pytest.fixture(autouse=True)
def even_few_pairs(monkeypatch):
    monkeypatch.setattr(small, "_LEAST_PAIRS", 1)


def random(*shape):
    return torch.randn(shape, dtype=torch.complex128, generator=seeded(sum(shape)))


@PRECISIONS
@pytest.mark.parametrize("shape", [(1, 1, 1), (9, 27, 9), (9, 9, 36), (18, 54, 18), (3, 0, 3)])
def test_small_products_take_any_strides(shape, dtype, rounding, device):
    rows, inner, columns = shape
    a, b = random(2, 3, inner, rows).mH, random(1, 3, inner, columns)
    wider = torch.full((3, rows, 2, columns + 1), 7, dtype=dtype, device=device).permute(2, 0, 1, 3)
    factors = a.to(device, dtype), b.to(device, dtype)
    for out in (None, wider[..., 1:]):
        assert (small.small_product(*factors, out).cpu() - a @ b).abs().max() < rounding
    assert (wider[..., 0] == 7).all()


@PRECISIONS
@pytest.mark.parametrize("size", [1, 2, 9, 16, 18, 33])
def test_small_inverses_pivot_and_a_singular_one_spoils_no_other(size, dtype, rounding, device):
    scales = torch.linspace(0.5, 1.5, size)
    matrices = torch.linalg.qr(random(2, 3, size, size)).Q * scales
    matrices[0, 1] = torch.diag(scales).roll(1, 0)
    matrices[0, 0, 0] = 0
    found = small.small_inverse(matrices.to(device, dtype))
    determinants, inverses = (x.flatten(0, 1).cpu() for x in found)
    regular = matrices.flatten(0, 1)[1:]
    assert not inverses[0].isfinite().all()
    assert (determinants[1:] - torch.linalg.det(regular)).abs().max() < rounding
    assert (inverses[1:] - torch.linalg.inv(regular)).abs().max() < rounding
