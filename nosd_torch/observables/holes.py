"""Above half filling, observables are computed for the holes, which are fewer than the electrons.

The cost of a pair of determinants grows with the square or the cube of the number of particles.
"""

from itertools import product
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from nosd_torch.ansatz.edit import particle_hole
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.kernels.linalg import eye
from nosd_torch.observables.evaluator import check_fit
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian, for_holes

_hole_hamiltonians: WeakKeyDictionary[Hamiltonian, Hamiltonian] = WeakKeyDictionary()


def has_fewer_holes(psi: SlaterSum) -> bool:
    """Whether the state has holes, and fewer of them than electrons."""
    return psi.n_orbitals < sum(psi.n_electrons) < 2 * psi.n_orbitals


def with_fewer_particles(psi: SlaterSum, ham: Hamiltonian) -> tuple[SlaterSum, Hamiltonian]:
    """The state and the Hamiltonian of the holes if those are fewer, and otherwise as they are."""
    check_fit(psi, ham)
    if not has_fewer_holes(psi):
        return psi, ham
    if ham not in _hole_hamiltonians:
        _hole_hamiltonians[ham] = for_holes(ham)
    return particle_hole(psi), _hole_hamiltonians[ham]


def one_body_from_holes(holes: Tensor) -> Tensor:
    """The electrons' densities (2, m, m) for each spin, from those of the holes."""
    return eye(holes.shape[-1], holes) - holes.mT


def two_body_from_holes(two_body: Tensor, one_body: Tensor) -> Tensor:
    """The electrons' two-body density, from the two- and one-body densities of the holes.

    `two_body` is (1, m, m, m, m) with the spins summed, or (3, m, m, m, m) for up-up, up-down and
    down-down. `one_body` is (2, m, m). With h the holes' operators, p+ r+ s q = h_p h_r h_s+ h_q+,
    and normal ordering gives terms with one and two Kronecker deltas.
    """
    result = two_body.permute(0, 2, 1, 4, 3).clone(memory_format=torch.contiguous_format)
    # Each of the two terms with one delta takes half of the term with two.
    halves = eye(one_body.shape[-1], one_body) / 2 - one_body
    for s, t in product(range(2), repeat=2):
        if s > t and len(result) > 1:
            continue
        block = result[s + t if len(result) > 1 else 0]
        block.diagonal(dim1=0, dim2=1).add_(halves[t][:, :, None])
        block.diagonal(dim1=2, dim2=3).add_(halves[s][:, :, None])
        if s == t:
            block.diagonal(dim1=0, dim2=3).sub_(halves[s].T[:, :, None])
            block.diagonal(dim1=1, dim2=2).sub_(halves[s][:, :, None])
    return result
