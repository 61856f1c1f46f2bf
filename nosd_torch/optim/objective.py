"""What the optimizers lower: the energy of a state with some lower states projected out."""

from collections.abc import Sequence

import torch
from torch import Tensor

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import InputError
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.kernels.types import Blocks, Response
from nosd_torch.observables.evaluator import evaluator


class Objective:
    """The Rayleigh quotient of Psi' = Psi - X inv(<X|X>) <X|Psi>, for lower states X, if any."""

    def __init__(self, psi: SlaterSum, ham: Hamiltonian, below: Sequence[SlaterSum] = ()) -> None:
        self.evaluator = evaluator(psi, ham)
        self.conjugate = psi.projector.conjugate
        if any(
            x.projector.key != psi.projector.key or x.n_electrons != psi.n_electrons for x in below
        ):
            raise InputError(
                "Lower states must have the form and the projector of the state. Make them with "
                "the same options."
            )
        self.lower = [self.evaluator.read(state) for state in below]
        if below:
            columns = [
                self.brackets(self.lower_responses(dets), coeffs) for coeffs, dets in self.lower
            ]
            self.lower_matrices = torch.stack(columns, dim=2)
            self.lower_energy, overlap = self.lower_matrices
            self.lower_inverse = torch.linalg.inv(overlap)

    def lower_responses(self, dets: Blocks) -> Response:
        """The response of each lower state, stacked on a new second axis."""
        each = [self.evaluator.response(coeffs, bras, dets) for coeffs, bras in self.lower]
        value, *derivative = (
            torch.stack(x, dim=1)
            for x in zip(*((r.value, *r.derivative) for r in each), strict=True)
        )
        return Response(value, tuple(derivative))

    def brackets(self, responses: Response, coeffs: Tensor) -> Tensor:
        """<X_k|O|Psi>, shape (2, k)."""
        values = responses.value @ coeffs
        return values.real.to(values.dtype) if self.conjugate else values

    def response(self, coeffs: Tensor, dets: Blocks, *, single: bool = False) -> Response:
        """<Psi'|O|J'> with its derivative, where the prime projects the lower states out."""
        own = self.evaluator.response(coeffs, dets, single=single)
        if not self.lower:
            return own
        lower = self.lower_responses(dets)
        energies, overlaps = self.brackets(lower, coeffs)
        share = (self.lower_inverse @ overlaps).conj()
        coupling = (energies.conj() - share @ self.lower_energy) @ self.lower_inverse

        def project(mine: Tensor, theirs: Tensor) -> Tensor:
            result = mine - torch.tensordot(share, theirs, dims=([0], [1]))
            result[0] -= torch.tensordot(coupling, theirs[1], dims=1)
            return result

        return Response(
            project(own.value, lower.value), tuple(map(project, own.derivative, lower.derivative))
        )
