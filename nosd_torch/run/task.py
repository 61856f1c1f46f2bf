"""From the problem as stated to the one optimised: holes, spin penalty, sectors and roots."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from nosd_torch.ansatz.edit import combine, particle_hole, shrink
from nosd_torch.ansatz.projector import Projector
from nosd_torch.ansatz.sector import all_irreps, choose_projector, reference_weight
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import InputError, warn
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian, for_holes, penalised
from nosd_torch.meanfield.broken import frontier_gap
from nosd_torch.observables.energy import energy
from nosd_torch.observables.operators import norm_square, spin_square
from nosd_torch.optim.budget import default_budget, gradient_bytes, require
from nosd_torch.optim.eigen import all_roots
from nosd_torch.optim.objective import Objective
from nosd_torch.strategy.options import Effort, Problem, first_size
from nosd_torch.strategy.search import Search

_TRIAL_STEPS = 40
_MOST_TRIALS = 8
_CERTAIN = 0.9  # the share of the reference from which its sector is taken without doubt


class Task:
    """Working states belong to `work`, the Hamiltonian that the optimizers see."""

    def __init__(
        self, ham: Hamiltonian, problem: Problem, effort: Effort, device: torch.device
    ) -> None:
        self.ham, self.problem, self.effort, self.device = ham, problem, effort, device
        self._starts: Sequence[SlaterSum] = ()
        self.holes = ham.n_orbitals < sum(ham.n_electrons) < 2 * ham.n_orbitals
        self._plain = for_holes(ham) if self.holes else ham
        # The penalty favours S = |M|. Any other S is reached by the projector, which needs none.
        lowest = abs(ham.n_electrons[0] - ham.n_electrons[1]) / 2
        self._penalised = problem.spin_penalty > 0 and problem.total_spin in (None, lowest)
        self.work = penalised(self._plain, problem.spin_penalty) if self._penalised else self._plain
        if problem.spin_penalty and not self._penalised:
            warn(
                f"A penalty aims at S = |M|, here {lowest:g}, so the state is projected on its S "
                f"instead. Pass --spin {2 * (problem.total_spin or 0):g} to reach that S by the "
                "penalty."
            )

    def convert(self, psi: SlaterSum) -> SlaterSum:
        """A working state from the user's, or the reverse. It shares no tensor with `psi`."""
        if self.holes:
            return particle_hole(psi).to(self.device)
        return SlaterSum(psi.coeffs, list(psi.orbitals), psi.projector, real=psi.real).to(
            self.device
        )

    def _form(self, **changes: Any) -> dict[str, Any]:
        """The arguments that choose the projector."""
        form = {
            name: getattr(self.problem, name)
            for name in ("symmetry", "irrep", "spin_parity", "total_spin", "real", "generalised")
        }
        return form | changes | ({"total_spin": None} if self._penalised else {})

    def _projector(self, **changes: Any) -> Projector:
        return choose_projector(self.ham, **self._form(**changes))

    def _start(self, n_dets: int, seed: int, **changes: Any) -> SlaterSum:
        return self.convert(
            SlaterSum.from_reference(
                self.ham, n_dets, init=self.effort.init, seed=seed, **self._form(**changes)
            )
        )

    def _sectors(self) -> list[dict[str, Any]]:
        """Every spatial sector, with each spin parity."""
        problem = self.problem
        free = problem.spin_parity is None and self._projector(irrep=None).flip
        return [
            {"irrep": irrep or None, "spin_parity": parity}
            for irrep in all_irreps(self.ham, problem.symmetry)
            for parity in (("even", "odd") if free else (problem.spin_parity,))
        ]

    def _candidates(self) -> list[dict[str, Any]]:
        """The sectors to try. A lattice's reference breaks symmetries, and may lie in several."""
        if self.problem.irrep == "lowest":
            return self._sectors()
        if (
            self.problem.irrep
            or self.problem.spin_parity
            or not self.ham.symmetries.matrices("lattice")
        ):
            return [{}]
        if reference_weight(self.ham, self._projector()) > _CERTAIN:
            return [{}]
        shares = [(reference_weight(self.ham, self._projector(**x)), x) for x in self._sectors()]
        shares.sort(key=lambda pair: -round(pair[0], 6))
        return [x for share, x in shares[:_MOST_TRIALS] if share > shares[0][0] / 10] or [{}]

    def _lowest_sector(self) -> dict[str, Any]:
        candidates, trials = self._candidates(), []
        if len(candidates) == 1:
            return candidates[0]
        size = 6 if self._projector(irrep=None).n_images <= 128 else 2
        effort = replace(self.effort, n_dets=size, optimizer="lbfgs")
        for sector in candidates:
            psi = self._start(size, effort.seed, **sector)
            try:
                norm_square(psi)
            except InputError:  # no state has these characters
                continue
            search = Search(psi, self.work, effort)
            trials.append(
                (min(search.step() for _ in range(_TRIAL_STEPS)), psi.projector.label, sector)
            )
        if not trials:
            raise InputError("No sector holds a state with these spin options. Leave them out.")
        likeliest = trials[0]
        trials.sort(key=lambda trial: trial[0])
        noise = (self.ham.reference_energy - trials[0][0]) / 20
        if self.problem.irrep is None and likeliest[0] < trials[0][0] + noise:
            return likeliest[2]
        if len(trials) > 1 and trials[1][0] - trials[0][0] < 5e-3:
            warn(
                f"The trial runs put '{trials[1][1]}' within 5 mHa of '{trials[0][1]}', which is "
                "solved. Unless they are degenerate, run both to be sure."
            )
        return trials[0][2]

    def _check_sector(self, psi: SlaterSum) -> None:
        ham, problem, projector = self.ham, self.problem, psi.projector
        if problem.irrep or not (projector.orders or projector.flip):
            return
        if (
            ham.stated_irrep
            and projector.orders
            and not projector.label.startswith(f"{ham.stated_irrep} of")
        ):
            warn(
                f"The file's ISYM names irrep {ham.stated_irrep}, but the sector solved is the "
                f"mean field's, '{projector.label}'. Pass --irrep {ham.stated_irrep} for the "
                "file's."
            )
        elif not problem.spin_parity and (
            reference_weight(ham, projector) < _CERTAIN
            or frontier_gap(ham.integrals, ham.reference) < 0.01
        ):
            quicker = ham.spin_free and not (projector.rotates_spin or problem.generalised)
            hint = " For stretched bonds and lattices, --symmetry auto,spin converges sooner."
            warn(
                "The reference is nearly degenerate, so the ground state may lie outside its "
                f"sector, '{projector.label}'. Pass --irrep lowest to try every sector, or choose "
                f"one with --irrep and --spin-parity.{hint if quicker else ''}"
            )

    def _require(self, like: SlaterSum, n_dets: int) -> None:
        needed, budget = (
            gradient_bytes(like, self.work, n_dets),
            default_budget(self.effort.memory, self.device),
        )
        require(
            needed, budget, f"A run with {n_dets} determinants", "Lower --dets, or raise --memory."
        )

    def _continued(self, psi: SlaterSum, root: int) -> SlaterSum:
        """The orbitals of a given start in the form of a fresh state, or else that state."""
        if root >= len(self._starts):
            return psi
        old = self.convert(self._starts[root])
        if (old.n_electrons, old.n_orbitals) != (psi.n_electrons, psi.n_orbitals) or (
            psi.real and not old.real
        ):
            raise InputError(
                "The starting state has another form than the one asked for. Match its orbitals, "
                "electrons, `real` and `generalised`."
            )
        if old.n_images > psi.n_images and not old.projector.rotates_spin:
            old = old.expand()  # the images carry what the smaller projector lacks
        return self.resized(SlaterSum(old.coeffs, list(old.orbitals), psi.projector, real=psi.real))

    def first(self, starts: Sequence[SlaterSum]) -> SlaterSum:
        """The working state that the first root starts from.

        Any `starts` go to the roots in turn.
        """
        self._starts = starts
        sector = self._lowest_sector()
        size = self.effort.n_dets or first_size(self.ham)
        self._require(self._start(1, 0, **sector), size)
        psi = self._start(size, self.effort.seed, **sector)
        self._check_sector(psi)
        psi = self._continued(psi, 0)
        norm_square(psi)
        return psi

    def resized(self, psi: SlaterSum) -> SlaterSum:
        """The state with the number of determinants that was asked for, if any."""
        extra = (self.effort.n_dets or psi.n_dets) - psi.n_dets
        self._require(psi, psi.n_dets + extra)
        if extra < 0:
            return shrink(psi, psi.n_dets + extra)
        return psi.grow(extra, seed=self.effort.seed) if extra else psi

    def next_root(self, parts: list[SlaterSum]) -> SlaterSum:
        """A fresh working state in the sector of the lower roots."""
        fresh = self._start(
            self.effort.n_dets or first_size(self.ham), self.effort.seed + len(parts), irrep=None
        )
        psi = self._continued(
            SlaterSum(fresh.coeffs, list(fresh.orbitals), parts[0].projector, real=fresh.real),
            len(parts),
        )
        objective = Objective(psi, self.work, parts)
        coeffs, dets = objective.evaluator.read(psi)
        if float((objective.response(coeffs, dets).value[1] @ coeffs).real) < 1e-9 * norm_square(
            psi
        ):
            raise InputError(
                f"The sector '{psi.projector.label}' holds only {len(parts)} state(s). Lower "
                "--roots, or pass --symmetry none."
            )
        return psi

    @torch.no_grad()
    def finish(self, parts: list[SlaterSum]) -> tuple[list[SlaterSum], list[float], list[float]]:
        """The user's normalised states, their energies and <S^2>, after mixing the roots."""
        states = [combine([x], x.coeffs.new_tensor([norm_square(x) ** -0.5])) for x in parts]
        if len(states) > 1:
            matrices = Objective(states[0], self.work, states).lower_matrices
            mixing = all_roots(
                *(matrices.real if parts[0].projector.conjugate or parts[0].real else matrices)
            )[1]
            states = [combine(states, weights) for weights in mixing.T]
        return (
            [self.convert(x) for x in states],
            [float(energy(x, self._plain)) for x in states],
            [spin_square(x) for x in states],
        )
