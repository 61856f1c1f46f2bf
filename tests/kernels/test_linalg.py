import pytest
import torch

from nosd_torch.kernels.elements import torch_only
from nosd_torch.kernels.linalg import householder_qr, orthonormalise, pivoted_complement, seeded


@pytest.mark.parametrize("smallest", [1, 1e-3, 1e-6, 1e-9, 1e-14, 0])
def test_the_batched_qr_holds_at_any_condition_number(smallest):
    left, _, right = torch.linalg.svd(
        torch.randn(5, 9, 4, dtype=torch.complex128, generator=seeded(0)), full_matrices=False
    )
    matrices = left * torch.tensor([2, 1, 0.5, smallest]) @ right
    with torch_only():
        (q,), (r,), factor = orthonormalise((matrices,))
    assert (q @ r - matrices).abs().max() < 1e-13 and torch.equal(r, r.triu())
    assert (q.mH @ q - torch.eye(4)).abs().max() < 1e-13
    assert factor.abs().tolist() == pytest.approx([smallest] * 5, rel=1e-6, abs=1e-14)


@pytest.mark.parametrize("complete", [False, True])
def test_the_batched_reflections_keep_the_digits_of_every_graded_row(complete):
    scales = torch.logspace(8, -8, 9, dtype=torch.float64)[:, None]
    matrices = scales * torch.randn(5, 9, 6, dtype=torch.complex128, generator=seeded(0))
    matrices[0, 0, 0] = 0
    with torch_only():
        q, r = householder_qr(matrices, complete=complete)
    assert ((q[:, :, :6] @ r - matrices) / scales)[1:].abs().max() < 1e-12
    assert (q.mH @ q - torch.eye(9 if complete else 6)).abs().max() < 1e-13
    volumes = (x.diagonal(dim1=1, dim2=2).abs() for x in (r, torch.linalg.qr(matrices).R))
    torch.testing.assert_close(*volumes, rtol=1e-10, atol=0)


@pytest.mark.parametrize(("count", "filled"), [(3, 0), (3, 4), (3, 9), (0, 4)])
def test_the_pivoted_complement_has_unit_rows_and_stays_small(count, filled):
    raw = torch.randn(count, 9, filled, dtype=torch.complex128, generator=seeded(0))
    raw[:, :2] *= 1e-9  # without pivoting, these rows would make the others huge
    orbitals = torch.linalg.qr(raw).Q
    columns, order = pivoted_complement(orbitals)
    unit = columns.take_along_dim(order[:, : 9 - filled, None], dim=1)
    assert (unit == torch.eye(9 - filled)).all() and (columns.abs() < 4).all()
    assert ((orbitals.mH @ columns).abs() < 1e-14).all()
