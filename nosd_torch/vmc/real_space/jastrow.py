"""A Jastrow factor that multiplies a `SlaterSum` in real space."""

import torch
from torch import Tensor, nn

from nosd_torch.ansatz.edit import copied
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.vmc.real_space.jastrow_terms import DECAY, MIDDLE, JastrowTerms, gaussians_of
from nosd_torch.vmc.real_space.nuclear_cusp import NuclearCusp
from nosd_torch.vmc.real_space.walkers import Factor
from nosd_torch.vmc.real_space.wavefunction import Derivatives, KeepsReal, RealSpace, derivatives_of

# The exponents of the trained Gaussians fall geometrically from the narrowest, in 1 / bohr^2.
_N_GAUSSIANS = 7
_EXPONENT_RATIO = 2.8
_NARROWEST_PAIR = 20.0
_NARROWEST_NUCLEAR = 5.0  # times the nuclear charge


class Jastrow(KeepsReal):
    r"""A sum of determinants times a Jastrow factor, in real space.

    $$\log \Psi = \log \psi + \sum_{i<j} u(r_{ij}) + \sum_{i,A} \chi_A(r_{iA})$$

    The pair term $u$ obeys the cusp conditions, with the slope 1/2 for opposite spins and 1/4 for
    equal ones. The nuclear term $\chi$ supplies the cusp $-Z$ that Gaussian orbitals lack, unless
    the atom has an ECP. Both also hold Gaussians with trained weights, which leave the cusps alone.
    All positions have the shape (batch, n, 3), in bohr, with the up electrons first.

    Args:
        psi: The sum. It is copied and its parameters are frozen; `requires_grad_()` frees them.
        ham: Its Hamiltonian, which must come from a molecule.
        three_body: Add terms in two electrons and a nucleus.

    Attributes:
        slater: The determinants alone, as a `RealSpace`.
        weights: The trained weights of the one-body and two-body terms. They start at zero.
        triples: Those of the three-body terms, or None.

    Examples:
        >>> model = nosd.vmc.Jastrow(psi, ham, three_body=True)
        >>> model(torch.randn(5, 2, 3)).shape
        torch.Size([5])
    """

    first: Tensor  # (pairs,): an electron
    second: Tensor  # (pairs,): a later electron, or a nucleus counted after the electrons
    nuclear_pairs: Tensor  # the pairs with a nucleus
    kinds: Tensor  # (pairs,): opposite spins, equal spins, then each nucleus
    cusps: Tensor  # (kinds,): zero for nuclei, which have a term of their own
    exponents: Tensor  # (kinds, terms)

    def __init__(self, psi: SlaterSum, ham: Hamiltonian, *, three_body: bool = False) -> None:
        super().__init__()
        self.slater = RealSpace(copied(psi).requires_grad_(False), ham)
        like = self.slater.basis
        n_up = self.slater.n_electrons[0]
        count = sum(self.slater.n_electrons)
        charges = like.new_tensor(self.slater.molecule.build().atom_charges())
        first, second = torch.triu_indices(count, count + len(charges), 1, device=like.device)
        same_spin = (first < n_up) == (second < n_up)
        narrowest = torch.cat(
            [like.new_full((2,), _NARROWEST_PAIR), _NARROWEST_NUCLEAR * charges.clamp(min=1)]
        )
        falling = _EXPONENT_RATIO ** -torch.arange(_N_GAUSSIANS).to(like)
        buffers = {
            "first": first,
            "second": second,
            "nuclear_pairs": (second >= count).nonzero()[:, 0],
            "kinds": torch.where(second < count, same_spin, second - count + 2),
            "cusps": torch.cat([like.new_tensor([1 / 2, 1 / 4]), torch.zeros_like(charges)]),
            "exponents": narrowest[:, None] * falling,
        }
        for name, tensor in buffers.items():
            self.register_buffer(name, tensor)
        self.nuclear = NuclearCusp(ham).to(like.device)
        self.weights = nn.Parameter(torch.zeros_like(self.exponents))
        n_middle = len(falling[MIDDLE])
        shape = len(charges), n_middle, n_middle, n_middle
        self.triples = nn.Parameter(like.new_zeros(shape)) if three_body else None

    def coupling(self) -> Tensor | None:
        """The three-body weights (atoms, k, l, m), symmetric in the two electrons, or None."""
        return None if self.triples is None else (self.triples + self.triples.transpose(1, 2)) / 2

    def log_factor(self, positions: Tensor) -> Tensor:
        """The real logarithm (batch,) of the Jastrow factor alone."""
        centres = self.slater.gaussians.centres
        count = positions.shape[1]
        points = torch.cat([positions.to(centres), centres.expand(len(positions), -1, -1)], dim=1)
        distances = torch.linalg.vector_norm(points[:, self.first] - points[:, self.second], dim=2)
        terms = gaussians_of(distances[..., None] ** 2, self.exponents[self.kinds])
        total = terms.flatten(1) @ self.weights[self.kinds].flatten()
        total = total - (-DECAY * distances).exp() @ self.cusps[self.kinds] / DECAY
        if self.nuclear.needed:
            to_nuclei = distances[:, self.nuclear_pairs].unflatten(1, (count, -1))
            total = total + self.nuclear(to_nuclei)[0].sum((1, 2))
        if (coupling := self.coupling()) is not None:
            envelopes = terms[:, self.nuclear_pairs, MIDDLE].unflatten(1, (count, -1))
            i, j = torch.triu_indices(count, count, 1, device=positions.device)
            place_of_pair = i * (count + len(centres)) - i * (i + 3) // 2 + j - 1
            pairs = terms[:, place_of_pair, MIDDLE]
            contracted = torch.einsum("aklm,wjal->wjakm", coupling, envelopes)[:, j]
            three_body = (contracted * pairs[:, :, None, None]).sum(4) * envelopes[:, i]
            total = total + three_body.sum((1, 2, 3))
        return total

    def forward(self, positions: Tensor) -> Tensor:
        """The complex logarithm (batch,) of the wavefunction."""
        result: Tensor = self.slater(positions) + self.log_factor(positions)
        return result

    def terms(self, positions: Tensor) -> JastrowTerms:
        """An object that follows the Jastrow factor alone as the electrons move."""
        return JastrowTerms(self, positions)

    def factors(self, positions: Tensor) -> list[Factor]:
        """For `Walkers`: one object that follows the determinants, and one for the factor."""
        return [*self.slater.factors(positions), self.terms(positions)]

    @torch.no_grad()
    def stiffness(self, positions: Tensor) -> Tensor:
        r"""The kinetic energy's contribution to the Hessian by the weights $w$.

        It is the mean of $\nabla O_k \cdot \nabla O_l / 2$ over the positions, as a matrix, where
        $O_k = \partial \log \Psi / \partial w_k$.
        """
        return self.terms(positions.to(self.weights)).training_terms()[1]

    def derivatives(self, positions: Tensor) -> Derivatives:
        """The `log`, `gradient` and `laplacian`, as `RealSpace.derivatives` gives them."""
        return derivatives_of(self, self.slater.batches(positions))
