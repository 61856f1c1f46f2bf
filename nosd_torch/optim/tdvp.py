"""Time evolution by the time-dependent variational principle."""

import cmath
import math

import torch
from torch import Tensor

from nosd_torch.ansatz.edit import copied
from nosd_torch.ansatz.slater_sum import SlaterSum, assign
from nosd_torch.errors import InputError
from nosd_torch.kernels.linalg import complement, eye, orthonormalise
from nosd_torch.kernels.pairs import bra_runs
from nosd_torch.kernels.tangent import tangent_overlaps
from nosd_torch.kernels.types import Blocks, Response, take
from nosd_torch.kernels.workers import over_bras, sum_over_ranks
from nosd_torch.observables.energy import quotient
from nosd_torch.observables.evaluator import check_fit, evaluator
from nosd_torch.observables.variance import variance
from nosd_torch.optim.budget import default_budget, require
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.system.hamiltonian.symmetry import ROUNDING, violation

_LONGEST = 0.1  # the largest rotation of a determinant, or of the state, in one Runge-Kutta step


def _respected(psi: SlaterSum, ham: Hamiltonian) -> bool:
    """Whether time evolution under `ham` can keep the state's projector."""
    projector = psi.projector
    if projector.conjugate or projector.rotates_spin or (projector.flip and not ham.spin_free):
        return False
    return all(violation(ham.integrals, generator) < ROUNDING for generator in projector.generators)


class TDVP:
    """Evolve a copy of a state, `state`, in real or imaginary time.

    The velocity of all orbitals and coefficients is the one that comes closest to -i H Psi, or to
    -(H - E) Psi in imaginary time. It is integrated by fourth-order Runge-Kutta steps. Conjugation,
    spin rotations and symmetries that `ham` lacks are written out first.

    Args:
        psi: The state at time zero.
        ham: The Hamiltonian, over the same orbitals.
        imaginary: Whether time is imaginary.
        regularisation: The share of its mean diagonal that is added to the overlap matrix of the
            tangent vectors, which is singular where determinants are redundant.

    Examples:
        >>> evolution = nosd.TDVP(nosd.SlaterSum.from_reference(ham, 1, symmetry="none"), ham)
        >>> error = evolution.step(0.01)
        >>> evolution.time, error < 0.01
        (0.01, True)
    """

    def __init__(
        self,
        psi: SlaterSum,
        ham: Hamiltonian,
        *,
        imaginary: bool = False,
        regularisation: float = 1e-7,
    ) -> None:
        check_fit(psi, ham)
        if not regularisation > 0:
            raise InputError(f"The regularisation must be positive, not {regularisation}.")
        self.state = copied(psi) if _respected(psi, ham) else psi.expand().double()
        self.state.real = False
        self.ham = ham
        self.time = 0.0
        self._rate = -1.0 if imaginary else -1j
        self._regularisation = regularisation
        self._prepared = evaluator(self.state, ham)
        unknowns = self.state.n_dets * (
            1 + sum(u.shape[2] * (u.shape[1] - u.shape[2]) for u in self.state.orbitals)
        )
        require(
            64 * unknowns**2,
            default_budget(None, psi.coeffs.device),
            "Time evolution",
            "Use fewer determinants.",
        )

    def _velocity(self, coeffs: Tensor, orbitals: Blocks) -> tuple[Blocks, float, float]:
        """The time derivative of `coeffs` (N,) and `orbitals` (N, m, o), and two numbers.

        They are the energy, and the part of the variance that this velocity accounts for.
        """
        prepared = self._prepared
        projector = self._prepared.projector
        dets, triangles, factor = orthonormalise(orbitals)
        unit = coeffs * factor
        empty = tuple(complement(u) for u in dets)
        kets = projector.images(dets)

        def along_tangents(response: Response) -> Tensor:
            by_orbitals = [
                (d.mT @ v).flatten(2) * unit[:, None]
                for d, v in zip(response.derivative, empty, strict=True)
            ]
            return torch.cat([response.value[:, :, None], *by_orbitals], dim=2)

        response = prepared.response(unit, dets)
        found = quotient(unit, response)
        force, own = along_tangents(response).conj() / found.norm
        metric = unit.new_zeros(*force.shape, force.numel())

        def work(share: list[int]) -> None:
            numbers = 3 * force.shape[1] * sum(u.numel() for u in kets)
            for _, rows in bra_runs(share, numbers, unit):
                found_rows = tangent_overlaps(take(dets, rows), take(empty, rows), kets)
                metric[rows] = along_tangents(projector.gather(found_rows)).view(
                    -1, *metric.shape[1:]
                )

        over_bras(work, len(unit), unit.device)
        sum_over_ranks(metric)
        metric /= found.norm
        metric[:, 1:] *= unit.conj()[:, None, None]
        force = (force - found.value * own).flatten()
        matrix = metric.flatten(0, 1)
        shift = self._regularisation * float(matrix.diagonal().real.mean())
        solution = torch.linalg.solve(matrix + shift * eye(len(force), force), force)
        followed = float(torch.vdot(solution, 2 * force - matrix @ solution).real)
        sizes = [u.shape[2] * v.shape[2] for u, v in zip(dets, empty, strict=True)]
        first, *rest = (self._rate * solution).view(len(unit), -1).split([1, *sizes], dim=1)
        moves = (
            v @ z.unflatten(1, (r.shape[1], v.shape[2])).mT @ r
            for v, z, r in zip(empty, rest, triangles, strict=True)
        )
        return (first[:, 0] / factor, *moves), found.value + prepared.shift, followed

    @torch.no_grad()
    def step(self, dt: float) -> float:
        """Advance the state.

        Args:
            dt: The time step, in atomic units.

        Returns:
            The step's error, which is how far the ansatz let the state stray: `dt` times the norm
            of the part of the exact velocity that no parameter can follow, at the start of the
            step. In real time, the sum over steps estimates an upper bound on the distance from
            the exact state.
        """
        if not 0 < dt < math.inf:
            raise InputError(f"The time step must be positive and finite, not {dt}.")
        spread = variance(self.state, self.ham)
        left = dt
        error = None
        while left > 0:
            coeffs, dets = self._prepared.read(self.state)
            start = (coeffs, *dets)
            slope, energy, followed = self._velocity(coeffs, dets)
            error = dt * math.sqrt(max(0.0, spread - followed)) if error is None else error
            speed = max(
                math.sqrt(spread), *(float(torch.linalg.matrix_norm(u).max()) for u in slope[1:])
            )
            length = left / max(1, math.ceil(left * speed / _LONGEST))
            slopes = [slope]
            for fraction in (0.5, 0.5, 1.0):
                coeffs, *moved = (
                    x + fraction * length * k for x, k in zip(start, slopes[-1], strict=True)
                )
                slopes.append(self._velocity(coeffs, tuple(moved))[0])
            coeffs, *moved = (
                x + length / 6 * (a + 2 * b + 2 * c + d)
                for x, a, b, c, d in zip(start, *slopes, strict=True)
            )
            phase = cmath.exp(1j * self._rate.imag * energy * length)
            assign(self.state, phase * coeffs, self._prepared.outward(tuple(moved)))
            left -= length
        self.time += dt
        return error or 0.0
