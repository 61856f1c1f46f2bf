import pytest
import torch

from nosd_torch.kernels.elements import torch_only
from nosd_torch.kernels.linalg import orthonormalise, seeded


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
