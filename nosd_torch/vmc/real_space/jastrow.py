"""A Jastrow factor that multiplies a `SlaterSum` in real space."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

from nosd_torch.ansatz.edit import copied
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian, molecule_of
from nosd_torch.vmc.real_space.jastrow_terms import DECAY, MIDDLE, JastrowForm, JastrowTerms, bells
from nosd_torch.vmc.real_space.nuclear_cusp import NuclearCusp
from nosd_torch.vmc.real_space.walkers import Factor
from nosd_torch.vmc.real_space.wavefunction import (
    Derivatives,
    RealSpace,
    derivatives_of,
    keeping_real,
)


class Jastrow(nn.Module):
    """log Psi = log psi + sum_ij u(r_ij) + sum_iA chi_A(r_iA) in real space.

    The pair term has the exact cusps, slope 1/2 for opposite spins and 1/4 for equal ones. The
    nuclear term supplies the cusp -Z that Gaussians lack, unless the atom has an ECP. Both add sums
    of Gaussians with trained weights, which leave the cusps alone.

    Args:
        psi: the sum. It is copied and its parameters are frozen; `requires_grad_()` frees them.
        ham: its Hamiltonian, with a molecule.
        three_body: add terms in two electrons and a nucleus, with the weights `triples`.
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
        like, (up, down) = self.slater.basis, self.slater.n_electrons
        charges, count = (
            like.new_tensor(molecule_of(ham, "A Jastrow factor").build().atom_charges()),
            up + down,
        )
        first, second = torch.triu_indices(count, count + len(charges), 1, device=like.device)
        ladder = 2.8 ** -torch.arange(7).to(like)
        buffers = {
            "first": first,
            "second": second,
            "nuclear_pairs": (second >= count).nonzero()[:, 0],
            "kinds": torch.where(second < count, (first < up) == (second < up), second - count + 2),
            "cusps": torch.cat([like.new_tensor([1 / 2, 1 / 4]), 0 * charges]),
            "exponents": torch.cat([like.new_full((2,), 20.0), 5 * charges.clamp(min=1)])[:, None]
            * ladder,
        }
        for name, tensor in buffers.items():
            self.register_buffer(name, tensor)
        self.nuclear = NuclearCusp(ham).to(like.device)
        self.weights = nn.Parameter(torch.zeros_like(self.exponents))
        shape = len(charges), *[len(ladder[MIDDLE])] * 3
        self.triples = nn.Parameter(like.new_zeros(shape)) if three_body else None

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(keeping_real(fn), recurse)
        return self

    def coupling(self) -> Tensor | None:
        """The three-body weights (atoms, k, l, m), symmetric in the two electrons."""
        return None if self.triples is None else (self.triples + self.triples.transpose(1, 2)) / 2

    def log_factor(self, positions: Tensor) -> Tensor:
        """The factor's part of log Psi."""
        centres, count = self.slater.gaussians.centres, positions.shape[1]
        points = torch.cat([positions.to(centres), centres.expand(len(positions), -1, -1)], dim=1)
        distances = torch.linalg.vector_norm(points[:, self.first] - points[:, self.second], dim=2)
        terms = bells(distances[..., None] ** 2, self.exponents[self.kinds])
        total = terms.flatten(1) @ self.weights[self.kinds].flatten()
        total = total - (-DECAY * distances).exp() @ self.cusps[self.kinds] / DECAY
        if self.nuclear.needed:
            to_nuclei = distances[:, self.nuclear_pairs].unflatten(1, (count, -1))
            total = total + self.nuclear(to_nuclei)[0].sum((1, 2))
        if (coupling := self.coupling()) is not None:
            envelopes = terms[:, self.nuclear_pairs, MIDDLE].unflatten(1, (count, -1))
            i, j = torch.triu_indices(count, count, 1, device=positions.device)
            pairs = terms[:, i * (count + len(centres)) - i * (i + 3) // 2 + j - 1, MIDDLE]
            pulls = torch.einsum("aklm,wjal->wjakm", coupling, envelopes)[:, j]
            total = total + ((pulls * pairs[:, :, None, None]).sum(4) * envelopes[:, i]).sum(
                (1, 2, 3)
            )
        return total

    def forward(self, positions: Tensor) -> Tensor:
        """Complex log Psi at positions (batch, n, 3)."""
        result: Tensor = self.slater(positions) + self.log_factor(positions)
        return result

    def terms(self, positions: Tensor) -> JastrowTerms:
        """The factor alone at positions (W, n, 3), ready for one-electron moves."""
        form = JastrowForm(
            weights=self.weights,
            exponents=self.exponents,
            cusps=self.cusps,
            coupling=self.coupling(),
            nuclear=self.nuclear,
            centres=self.slater.gaussians.centres,
            n_up=self.slater.n_electrons[0],
        )
        return JastrowTerms(form, positions, self.log_factor(positions))

    def factors(self, positions: Tensor) -> list[Factor]:
        """Its parts, for `Walkers`."""
        return [*self.slater.factors(positions), self.terms(positions)]

    @torch.no_grad()
    def stiffness(self, positions: Tensor) -> Tensor:
        """<grad O_k . grad O_l> / 2 for O = dlog(Psi)/dweights: the kinetic part of the Hessian."""
        return self.terms(positions.to(self.weights)).training_terms()[1]

    def derivatives(self, positions: Tensor) -> Derivatives:
        """log Psi with its gradient and Laplacian, analytically."""
        return derivatives_of(self, self.slater.batches(positions))
