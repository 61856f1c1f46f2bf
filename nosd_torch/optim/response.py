"""The Lagrangian of one root among several, whose derivatives need no response.

Each part is optimised with the lower parts projected out, and the roots are the eigenstates in the
span of all parts. So a root's energy E is stationary in no part, unless the parts are exact.
With f_k the energy that part k minimises, the Lagrangian of Handy and Schaefer is

    L = E + sum_k z_k . grad_k f_k,

with multipliers z_k that make it stationary in every part. They need no Hessian here. Part k is
optimised again with +s and with -s times the slope of L added to f_k, which moves it by +s z_k and
-s z_k. Its term of L is then (f_k(+) - f_k(-)) / 2s. That term depends on the lower parts too, so
the highest part goes first. In the end L is a weighted sum of the energies of some states.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from nosd_torch.ansatz.edit import combine
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.kernels.types import Blocks, Response
from nosd_torch.observables.energy import gradient_norm
from nosd_torch.observables.operators import norm_square
from nosd_torch.optim.eigen import all_roots
from nosd_torch.optim.objective import Objective, objective_for
from nosd_torch.optim.roots import normalised, span_matrices
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian


class Tilted(Objective):
    """An objective with |x><y| + |y><x| added to its Hamiltonian.

    `weights` (2, 2, n) make x and y of n states: [x or y, H or 1, state].
    """

    def __init__(self, base: Objective, states: Sequence[SlaterSum], weights: Tensor) -> None:
        super().__init__(states[0], base.ham)
        self.states = [self.evaluator.read(x) for x in states]
        self._base, self._weights = base, weights

    def response(self, coeffs: Tensor, dets: Blocks, *, single: bool = False) -> Response:
        own = self._base.response(coeffs, dets, single=single)
        others = self._responses(dets, single)
        weights = self._weights.conj().to(coeffs)
        brackets = [torch.tensordot(weights, x) for x in (others.value, *others.derivative)]
        with_state = (brackets[0] @ coeffs).conj()  # <Psi|x> and <Psi|y>
        if self.evaluator.projector.conjugate:
            with_state = with_state.real
        for mine, (of_x, of_y) in zip((own.value, *own.derivative), brackets, strict=True):
            mine[0] += with_state[0] * of_y + with_state[1] * of_x
        return own


class Lagrangian:
    """The Lagrangian of one root in the span of `parts`. It begins as the root's energy alone.

    Attributes:
        response: The weights and the states whose energies have been added to that.
    """

    def __init__(self, parts: Sequence[SlaterSum], ham: Hamiltonian, root: int) -> None:
        self._ham = ham
        self._parts = parts = [normalised(x) for x in parts]  # two displaced ones each follow
        # The slope by part k is 2 Re <x|d part>, for x = sum_j ([0, j, k] H + [1, j, k]) part j.
        self._slopes = parts[0].coeffs.new_zeros(2, 3 * len(parts), 3 * len(parts))
        self._add(range(len(parts)), 1.0, [root])
        self.response: list[tuple[float, SlaterSum]] = []

    def _add(self, span: Sequence[int], weight: float, roots: Sequence[int]) -> None:
        """Add the slopes of the energies of some roots in a span."""
        values, vectors = all_roots(*span_matrices([self._parts[j] for j in span], self._ham))
        values, vectors = values[list(roots)], vectors[:, list(roots)]
        index = torch.tensor(span, device=values.device)
        slopes = torch.stack([vectors, -values * vectors]) @ vectors.mH
        self._slopes[:, index[:, None], index] += weight * slopes

    def _projected(self, span: Sequence[int]) -> Tensor:
        """The weights of a span's last part with the others projected out."""
        inverse = span_matrices([self._parts[j] for j in span], self._ham)[1].inverse()
        return inverse[:, -1] / inverse[-1, -1]

    def tilted(self, base: Objective, k: int, strength: float) -> Tilted:
        """The objective of part k, with `strength` times the present slope added."""
        weights = torch.zeros_like(self._slopes[:, : len(self._parts), :2].movedim(2, 0))
        weights[0] = strength * self._slopes[:, : len(self._parts), k]
        weights[1, 1, : k + 1] = self._projected(range(k + 1))
        return Tilted(base, self._parts, weights)

    def slope(self, k: int) -> float:
        """The norm of the present slope by the parameters of part k."""
        base = objective_for(self._parts[k], self._ham, self._parts[:k])
        coeffs, dets = base.evaluator.read(self._parts[k])
        return gradient_norm(coeffs, self.tilted(base, k, 1.0).response(coeffs, dets))

    def add_term(self, k: int, displaced: SlaterSum, weight: float, price: float) -> None:
        """Add `weight` times f_k of a displaced part, whose cancellation costs `price` in all."""
        span = [*range(k), len(self._parts)]
        self._parts.append(normalised(displaced))
        # Its energy is the sum of the span's roots, less a sum that cancels between + and -.
        self._add(span, weight, range(k + 1))
        vector = self._projected(span)
        state = combine([self._parts[j] for j in span], vector)
        index = torch.tensor(span, device=vector.device)
        by_norm = -weight * price / norm_square(state)  # the price falls as that norm rises
        self._slopes[1, index[:, None], index] += by_norm * torch.outer(vector, vector.conj())
        self.response.append((weight, state))
