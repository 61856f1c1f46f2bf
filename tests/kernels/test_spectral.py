import pytest
import torch

from nosd_torch.kernels.elements import torch_only
from nosd_torch.kernels.linalg import seeded
from nosd_torch.kernels.spectral import eigh, svd


def spectra(size):
    """Spread, graded, degenerate, of low rank, and zero."""
    spread = torch.linspace(2, 0.1, size, dtype=torch.float64)
    graded = torch.logspace(0, -16, size, dtype=torch.float64)
    return torch.stack([spread, graded, spread.round(), spread * (spread > 1.8), 0 * spread])


def unitaries(size, seed, dtype=torch.complex128):
    return torch.linalg.qr(torch.randn(5, size, size, dtype=dtype, generator=seeded(seed))).Q


@pytest.mark.parametrize(("size", "dtype"), [(33, torch.float64), (70, torch.complex128)])
def test_block_rotations_find_the_eigenvectors_of_any_spectrum(size, dtype):
    exact, basis = -spectra(size), unitaries(size, 0, dtype)
    matrices = basis * exact[:, None] @ basis.mH
    with torch_only():
        values, vectors = eigh(matrices)
    assert (values - exact).abs().max() < 1e-12
    assert (matrices @ vectors - vectors * values[:, None]).abs().max() < 1e-12
    assert (vectors.mH @ vectors - torch.eye(size)).abs().max() < 1e-12


def test_the_batched_svd_has_unitary_factors_at_any_rank():
    exact = spectra(40)
    matrices = unitaries(40, 0) * exact[:, None] @ unitaries(40, 1)
    with torch_only():
        left, values, right = svd(matrices)
    assert (values - exact).abs().max() < 1e-7
    assert (left * values[:, None] @ right - matrices).abs().max() < 1e-7
    for factor in (left, right):
        assert (factor.mH @ factor - torch.eye(40)).abs().max() < 1e-12
