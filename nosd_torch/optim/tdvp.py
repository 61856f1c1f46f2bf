"""Time evolution by the time-dependent variational principle."""

import cmath
import math
from dataclasses import replace

import torch
from torch import Tensor, nn

from nosd_torch.ansatz.edit import copied
from nosd_torch.ansatz.sector import Sector
from nosd_torch.ansatz.slater_sum import SlaterSum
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
from nosd_torch.optim.frozen import Freedom, assign
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.system.hamiltonian.symmetry import ROUNDING, violation

_LONGEST = 0.1  # the largest rotation of a determinant, or of the state, in one Runge-Kutta step


def _respected(psi: SlaterSum, ham: Hamiltonian) -> bool:
    """Whether time evolution under `ham` can keep the state's projector."""
    projector = psi.projector
    if projector.conjugate or projector.rotates_spin or (projector.flip and not ham.spin_free):
        return False
    return all(violation(ham.integrals, generator) < ROUNDING for generator in projector.generators)


def _evolving_copy(psi: SlaterSum, ham: Hamiltonian) -> SlaterSum:
    """A copy with the same parameters frozen, and a projector that time evolution can keep."""
    coeffs_free, *blocks_free = (
        t.requires_grad or not isinstance(t, nn.Parameter) for t in (psi.coeffs, *psi.orbitals)
    )
    own = psi.projector
    # Written out, a spin flip would put frozen and free orbitals into one block.
    flip = own.flip if blocks_free[0] != blocks_free[-1] else 0
    if blocks_free[0] != blocks_free[-1] and (own.rotates_spin or (flip and not ham.spin_free)):
        raise InputError(
            "Time evolution must write out this state's spin projection, which mixes the frozen "
            "orbitals with the free ones. Freeze both spins or neither, or use no such projection."
        )
    if _respected(psi, ham):
        state = copied(psi)
    else:
        state = copied(psi, replace(own, flip=own.flip - flip)).expand()
        sector = Sector(spin_parity=own.sector.spin_parity if flip else None)
        state.projector = replace(state.projector, flip=flip, sector=sector)
    state.coeffs.requires_grad_(coeffs_free)
    for u, is_free in zip(state.orbitals, blocks_free, strict=False):
        u.requires_grad_(is_free)
    state.real = False
    return state


class TDVP:
    """Evolve a copy of a state, `state`, in real or imaginary time.

    The velocity of all orbitals and coefficients is the one that comes closest to -i H Psi, or to
    -(H - E) Psi in imaginary time. It is integrated by fourth-order Runge-Kutta steps. Conjugation,
    spin rotations and symmetries that `ham` lacks are written out first. Parameters that do not
    require a gradient stay as they are.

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
        self.state = _evolving_copy(psi, ham)
        self.ham = ham
        self.time = 0.0
        self._rate = -1.0 if imaginary else -1j
        self._regularisation = regularisation
        self._prepared = evaluator(self.state, ham)
        excitations = sum(u.shape[2] * (u.shape[1] - u.shape[2]) for u in self.state.orbitals)
        unknowns = self.state.n_dets * (1 + excitations)
        budget = default_budget(None, psi.coeffs.device)
        require(64 * unknowns**2, budget, "Time evolution", "Use fewer determinants.")

    def _velocity(
        self, coeffs: Tensor, orbitals: Blocks, free: Freedom
    ) -> tuple[Blocks, float, float]:
        """The time derivative of `coeffs` (N,) and `orbitals` (N, m, o), and two numbers.

        They are the energy, and the part of the variance that this velocity accounts for.
        """
        prepared = self._prepared
        dets, triangles, factor = orthonormalise(orbitals)
        unit = coeffs * factor
        blocks = zip(dets, free.blocks, strict=True)
        empty = tuple(complement(u) if is_free else u[:, :, :0] for u, is_free in blocks)
        kets = prepared.projector.images(dets)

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
                overlaps = tangent_overlaps(take(dets, rows), take(empty, rows), kets)
                found_rows = along_tangents(prepared.projector.gather(overlaps))
                metric[rows] = found_rows.view(-1, *metric.shape[1:])

        over_bras(work, len(unit), unit.device)
        sum_over_ranks(metric)
        metric /= found.norm
        metric[:, 1:] *= unit.conj()[:, None, None]
        moves = free.weights.repeat_interleave(force.shape[1])
        force = (force - found.value * own).flatten() * moves
        matrix = metric.flatten(0, 1)
        shift = self._regularisation * float(matrix.diagonal().real.mean())
        matrix *= moves[:, None]
        solution = torch.linalg.solve(matrix + shift * eye(len(force), force), force)
        followed = float(torch.vdot(solution, 2 * force - matrix @ solution).real)
        sizes = [u.shape[2] * v.shape[2] for u, v in zip(dets, empty, strict=True)]
        first, *rest = (self._rate * solution).view(len(unit), -1).split([1, *sizes], dim=1)
        by_orbitals = (
            v @ z.unflatten(1, (r.shape[1], v.shape[2])).mT @ r
            for v, z, r in zip(empty, rest, triangles, strict=True)
        )
        return (first[:, 0] / factor, *by_orbitals), found.value + prepared.shift, followed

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
        free = Freedom.of(self.state)
        left = dt
        error = None
        while left > 0:
            coeffs, dets = self._prepared.read(self.state)
            start = (coeffs, *dets)
            slope, energy, followed = self._velocity(coeffs, dets, free)
            error = dt * math.sqrt(max(0.0, spread - followed)) if error is None else error
            rates = [float(torch.linalg.matrix_norm(u).max()) for u in slope[1:]]
            speed = max(math.sqrt(spread), *rates)
            length = left / max(1, math.ceil(left * speed / _LONGEST))
            slopes = [slope]
            for fraction in (0.5, 0.5, 1.0):
                coeffs, *moved = (
                    x + fraction * length * k for x, k in zip(start, slopes[-1], strict=True)
                )
                slopes.append(self._velocity(coeffs, tuple(moved), free)[0])
            coeffs, *moved = (
                x + length / 6 * (a + 2 * b + 2 * c + d)
                for x, a, b, c, d in zip(start, *slopes, strict=True)
            )
            phase = cmath.exp(1j * self._rate.imag * energy * length)
            assign(self.state, phase * coeffs, self._prepared.outward(tuple(moved)))
            left -= length
        self.time += dt
        return error or 0.0
