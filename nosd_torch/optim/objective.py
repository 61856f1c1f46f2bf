"""What an optimizer lowers: a Rayleigh quotient in the varied state, given a set of other states.

`Objective` is the energy of one state alone, and `ProjectedEnergy` its energy with lower states
projected out. A new objective overrides `response`, which L-BFGS and growth use, and
`adjust_matrices`, which EIDOS uses.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import InputError
from nosd_torch.kernels.types import Blocks, Response
from nosd_torch.observables.energy import energy_and_norm, quotient
from nosd_torch.observables.evaluator import evaluator
from nosd_torch.optim.effective import Variation, with_border
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian


class Objective:
    """The energy <Psi|H|Psi> / <Psi|Psi>, for states with the form and projector of `like`.

    Attributes:
        states: The coefficients and working determinants of the other states that take part.
    """

    def __init__(self, like: SlaterSum, ham: Hamiltonian) -> None:
        self.ham = ham
        self.evaluator = evaluator(like, ham)
        self.states: list[tuple[Tensor, Blocks]] = []

    def response(self, coeffs: Tensor, dets: Blocks, *, single: bool = False) -> Response:
        """The numerator's and the denominator's <Psi|O|J>, with their derivatives.

        Psi has `coeffs` (N,) and the orthonormal working determinants `dets` (N, m, o).
        """
        return self.evaluator.response(coeffs, dets, single=single)

    def _responses(self, dets: Blocks, single: bool = False) -> Response:
        """The response of `dets` to each of the other states, stacked on a new second axis."""
        each = [self.evaluator.response(c, bras, dets, single=single) for c, bras in self.states]
        blocks = zip(*(x.derivative for x in each), strict=True)
        value = torch.stack([x.value for x in each], dim=1)
        return Response(value, tuple(torch.stack(x, dim=1) for x in blocks))

    def value_and_norm(self, coeffs: Tensor, dets: Blocks, *, single: bool) -> tuple[float, float]:
        """The quotient and its denominator. For one state alone, they need no derivatives."""
        if not self.states:
            return energy_and_norm(self.evaluator, coeffs, dets, single=single)
        found = quotient(coeffs, self.response(coeffs, dets, single=single))
        return found.value, found.norm

    def adjust_matrices(
        self, matrices: Tensor, variation: Variation, rest: tuple[Tensor, Blocks]
    ) -> None:
        """Change EIDOS's H and S (2, n, n), in place, into this objective's matrices.

        The unknowns are those of `variation`, and then the sum `rest` unless that is empty.
        """


class ProjectedEnergy(Objective):
    """The energy of Psi' = Psi - X inv(<X|X>) <X|Psi>, where X holds the lower states.

    Attributes:
        matrices: <X|H - shift|X> and <X|X>, shape (2, k, k).
    """

    def __init__(self, like: SlaterSum, ham: Hamiltonian, below: Sequence[SlaterSum]) -> None:
        super().__init__(like, ham)
        kind = like.projector.key, like.n_electrons
        if any((x.projector.key, x.n_electrons) != kind for x in below):
            raise InputError(
                "Lower states must have the form and the projector of the state. Make them with "
                "the same options."
            )
        self.states = [self.evaluator.read(state) for state in below]
        columns = [self._brackets(self._responses(dets), coeffs) for coeffs, dets in self.states]
        self.matrices = torch.stack(columns, dim=2)
        self._inverse_overlap = torch.linalg.inv(self.matrices[1])

    def _brackets(self, responses: Response, coeffs: Tensor) -> Tensor:
        """<X_k|O|Psi>, shape (2, k)."""
        values = responses.value @ coeffs
        return values.real.to(values.dtype) if self.evaluator.projector.conjugate else values

    def response(self, coeffs: Tensor, dets: Blocks, *, single: bool = False) -> Response:
        own = super().response(coeffs, dets, single=single)
        lower = self._responses(dets, single)
        energies, overlaps = self._brackets(lower, coeffs)
        share = (self._inverse_overlap @ overlaps).conj()
        coupling = (energies.conj() - share @ self.matrices[0]) @ self._inverse_overlap

        def project(mine: Tensor, theirs: Tensor) -> Tensor:
            result = mine - torch.tensordot(share, theirs, dims=([0], [1]))
            result[0] -= torch.tensordot(coupling, theirs[1], dims=1)
            return result

        derivative = tuple(map(project, own.derivative, lower.derivative))
        return Response(project(own.value, lower.value), derivative)

    def adjust_matrices(
        self, matrices: Tensor, variation: Variation, rest: tuple[Tensor, Blocks]
    ) -> None:
        lower = variation.couplings(self._responses(variation.dets))
        if len(rest[0]):
            lower = with_border(lower, self._brackets(self._responses(rest[1]), rest[0]).conj())
        inverse, energy = (
            (x if lower.is_complex() else x.real).to(matrices.dtype)
            for x in (self._inverse_overlap, self.matrices[0])
        )
        lower = lower.to(matrices.dtype)
        share = lower[1].T @ inverse
        coupling = lower[0].T - share @ energy / 2
        matrices[0].addmm_(share, coupling.mH, alpha=-1).addmm_(coupling, share.mH, alpha=-1)
        matrices[1].addmm_(share, lower[1].conj(), alpha=-1)


def objective_for(
    psi: SlaterSum, goal: Hamiltonian | Objective, below: Sequence[SlaterSum] = ()
) -> Objective:
    """The objective itself, or the energy of a Hamiltonian with `below` projected out."""
    if isinstance(goal, Objective):
        if below:
            raise InputError("An objective already holds its other states. Leave out `below`.")
        return goal
    return ProjectedEnergy(psi, goal, below) if below else Objective(psi, goal)
