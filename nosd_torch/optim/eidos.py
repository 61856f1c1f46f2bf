"""The exact iterative determinant-orbital solver of Giuliani et al."""

from collections.abc import Sequence

import torch
from torch import Tensor

from nosd_torch.ansatz.slater_sum import SlaterSum, assign
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.kernels.linalg import random_normal, seeded
from nosd_torch.kernels.types import Blocks, take
from nosd_torch.kernels.workers import agree, serial_torch
from nosd_torch.observables.energy import MAX_CANCELLATION, cancellation
from nosd_torch.optim.base import StateOptimizer
from nosd_torch.optim.budget import default_budget, plan_eidos
from nosd_torch.optim.effective import Variation, effective_matrices
from nosd_torch.optim.eigen import lowest_root


class EIDOS(StateOptimizer):
    """Minimise the energy exactly in one orbital of every determinant at a time.

    The state is linear in those orbitals, so the energy is a Rayleigh quotient in them. A step

    1. makes each determinant's orbitals orthonormal (QR) and mixes them by a random rotation,
    2. picks a random spin for each determinant,
    3. builds the effective H and S over the directions that the first orbital can take,
    4. finds the lowest root of H v = e S v, and puts v in place.

    The energy never rises: a step that rounding would make worse is undone.

    Args:
        psi: the state, changed in place.
        ham: the Hamiltonian.
        seed: for the rotations, spins and subsets.
        memory: a budget in GiB, by default most of what is free. Where the matrices exceed it, the
            solver does without a factorisation, and then varies a random subset of the
            determinants.
        subset: vary at most this many determinants in a step. The others keep their orbitals.
        below: states to project out, for an excited state.
    """

    def __init__(
        self,
        psi: SlaterSum,
        ham: Hamiltonian,
        *,
        seed: int = 0,
        memory: float | None = None,
        subset: int | None = None,
        below: Sequence[SlaterSum] = (),
    ) -> None:
        size, factorise = agree(
            plan_eidos(psi, ham, default_budget(memory, psi.coeffs.device), subset)
        )
        super().__init__(psi, ham, below, {"seed": seed, "subset": size, "factorise": factorise})

    def _shuffled(
        self, coeffs: Tensor, dets: Blocks, rng: torch.Generator
    ) -> tuple[Tensor, Blocks]:
        mixed = []
        for u in dets:
            rotation = torch.linalg.qr(
                random_normal((len(u), u.shape[2], u.shape[2]), u, rng, self.psi.real)
            ).Q
            coeffs = coeffs / torch.linalg.det(rotation)
            mixed.append(u @ rotation)
        return coeffs, tuple(mixed)

    def _matrices(self, variation: Variation, rest: tuple[Tensor, Blocks]) -> Tensor:
        """H and S over the variation and, as a last unknown, the sum of the other determinants."""
        objective, prepared, border = (
            self.objective,
            self.objective.evaluator,
            int(len(rest[0]) > 0),
        )
        with serial_torch():
            matrices = effective_matrices(prepared, variation, border)

        def bordered(couplings: Tensor, last: Tensor) -> Tensor:
            return torch.cat(
                [couplings, (last if couplings.is_complex() else last.real)[..., None]], dim=-1
            )

        if border:
            own = (prepared.response(*rest).value @ rest[0]).real
            column = bordered(variation.couplings(prepared.response(*rest, variation.dets)), own)
            matrices[:, :, -1], matrices[:, -1] = column, column.conj()
        if objective.lower:
            lower = variation.couplings(objective.lower_responses(variation.dets))
            if border:
                lower = bordered(
                    lower, objective.brackets(objective.lower_responses(rest[1]), rest[0]).conj()
                )
            inverse, energy = (
                x if lower.is_complex() else x.real
                for x in (objective.lower_inverse, objective.lower_energy)
            )
            share = lower[1].T @ inverse
            coupling = lower[0].T - share @ energy / 2
            matrices[0].addmm_(share, coupling.mH, alpha=-1).addmm_(coupling, share.mH, alpha=-1)
            matrices[1].addmm_(share, lower[1].conj(), alpha=-1)
        return matrices

    def _advance(self) -> float:
        options, prepared, psi = self.param_groups[0], self.objective.evaluator, self.psi
        self._memory["step"] = self._memory.get("step", 0) + 1
        rng = seeded((options["seed"] * 1_000_003 + self._memory["step"]) % 2**63)
        coeffs, dets = prepared.read(psi)
        order = torch.randperm(psi.n_dets, generator=rng, device="cpu").to(coeffs.device)
        chosen, others = order[: options["subset"]], order[options["subset"] :]
        old, varied = self._shuffled(coeffs[chosen], take(dets, chosen), rng)
        filled = torch.tensor([s for s, u in enumerate(dets) if u.shape[2]], device="cpu")
        spins = filled[torch.randint(len(filled), (len(chosen),), generator=rng, device="cpu")].to(
            coeffs.device
        )
        variation = Variation.of(varied, spins, psi.projector.conjugate, psi.real)
        # Scaled to unit length, the rest counts like one determinant in the solver's guard.
        length = torch.linalg.vector_norm(coeffs[others]).clamp(min=1e-300)
        rest = coeffs[others] / length
        matrices = self._matrices(variation, (rest, take(dets, others)))

        start = variation.to_unknowns(
            torch.nn.functional.pad(old[:, None], (0, variation.directions.shape[2] - 1))
        )
        block = len(start) // len(chosen)
        start = torch.cat([start, length[None]]) if len(others) else start
        products = matrices @ start
        before, norm = (products @ start.conj()).real.tolist()
        self.cancellation = cancellation(start, norm)
        current = before / norm if self.cancellation < 1e3 * MAX_CANCELLATION else float("inf")
        self.gradient_norm = float(
            (2 * (products[0] - current * products[1])).norm() * start.norm() / norm
        )
        try:
            solution = lowest_root(matrices, start, block=block, factorise=options["factorise"])
        except (torch.linalg.LinAlgError, IndexError):
            self.rejection = "the eigenproblem was not finite"
            return current
        after, norm = ((matrices @ solution) @ solution.conj()).real.tolist()
        if not cancellation(solution, norm) < MAX_CANCELLATION:
            self.rejection = "its determinants cancelled beyond double precision"
        if self.rejection or not after / norm <= current:
            return current

        self.cancellation = cancellation(solution, norm)
        first = variation.orbitals(solution[: block * len(chosen)])
        sizes = torch.linalg.vector_norm(first, dim=1)
        for s, u in enumerate(varied):
            moved = (spins == s) & (sizes > 1e-150)
            if u.shape[2]:
                u[moved, :, 0] = first[moved] / sizes[moved, None]
            dets[s][chosen] = u
        coeffs[chosen] = sizes.to(coeffs.dtype)
        coeffs[others] = rest * solution[-1]
        assign(psi, coeffs, prepared.outward(dets))
        return float(after / norm)
