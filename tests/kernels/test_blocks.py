import numpy as np
import pytest
import torch

import nosd_torch as nosd
from nosd_torch.kernels.blocks import BraBlocks
from nosd_torch.kernels.pairs import pair_grids
from nosd_torch.observables.evaluator import evaluator
from nosd_torch.optim.effective import Variation, effective_matrices
from tests import dense, systems
from tests.kernels.test_energy import DEFICITS
from tests.plain import plain_elements


def check_matrices(psi, ham, spins):
    """Each unknown of the eigenproblem stands for a dense vector."""
    prepared = evaluator(psi, ham)
    dets = prepared.read(psi)[1]
    variation = Variation.of(
        dets, torch.tensor(spins, device=dets[0].device), psi.projector.conjugate, psi.real
    )
    matrices = effective_matrices(prepared, variation)
    vectors = []
    for k, unknown in enumerate(torch.eye(matrices.shape[1]).to(matrices)):
        owner = k * psi.n_dets // matrices.shape[1]
        changed = [u[owner : owner + 1].clone() for u in dets]
        changed[spins[owner]][0, :, 0] = variation.orbitals(unknown)[owner]
        one = nosd.SlaterSum(matrices.new_ones(1), prepared.outward(changed), psi.projector)
        vectors.append(dense.vector(one, False))
    basis = np.array(vectors).T
    overlap = basis.conj().T @ basis
    shifted = basis.conj().T @ (dense.hamiltonian(ham) @ basis) - prepared.shift * overlap
    np.testing.assert_allclose(matrices.cpu(), np.array([shifted, overlap]), atol=1e-9)


@pytest.mark.parametrize("name", systems.FORMS)
def test_effective_matrices_match_dense_vectors(name, device):
    ham, psi = systems.form(name)
    filled = [s for s, n in enumerate(psi.n_electrons) if n]
    check_matrices(psi.to(device), ham, [filled[k % len(filled)] for k in range(psi.n_dets)])


@pytest.mark.parametrize(
    "values",
    DEFICITS
    + [((10.0**-k, 10.0**-k), (10.0**-k,)) for k in range(17)]
    + [((10.0**-k,), ()) for k in range(17)],
)
def test_singular_overlaps(values):
    ham = systems.random_hamiltonian(4, (2, 2))
    for spins in ([0, 0], [0, 1]):
        check_matrices(systems.with_overlap(ham, values), ham, spins)


@pytest.mark.parametrize("values", DEFICITS[:5])
@pytest.mark.parametrize("sigma, tau", [(0, 0), (0, 1), (1, 0), (1, 1)])
def test_blocks_are_second_derivatives(values, sigma, tau):
    ham = systems.random_hamiltonian(4, (2, 2), by_spin=True)
    bra, ket = (
        [u[k].detach().clone() for u in systems.with_overlap(ham, values).orbitals] for k in (0, 1)
    )
    unit = torch.eye(4, dtype=torch.complex128)
    bras, kets = (tuple(u[None] for u in x) for x in (bra, ket))
    kernel = BraBlocks(ham.integrals, bras, sigma, unit[None], 0.0)
    grids = pair_grids(bras, kets, order=4, numbers=1)
    found = sum(kernel.blocks(pairs, tau, pairs.of_kets(unit[None]), 1) for pairs in grids)

    def elements(x, y):
        left, right = list(bra), list(ket)
        left[sigma] = torch.cat([x[:, None] + 0j, bra[sigma][:, 1:]], dim=1)
        right[tau] = torch.cat([y[:, None] + 0j, ket[tau][:, 1:]], dim=1)
        return torch.view_as_real(plain_elements(ham.integrals, tuple(left), tuple(right)))

    hessian = torch.func.jacrev(torch.func.jacrev(elements, 0), 1)(unit.real[0], unit.real[1])
    torch.testing.assert_close(
        found[:, 0, 0], torch.complex(hessian[:, 0], hessian[:, 1]), atol=1e-9, rtol=0
    )
