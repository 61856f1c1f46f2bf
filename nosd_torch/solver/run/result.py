"""What a run gives back."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import InputError, option
from nosd_torch.observables.densities import dipole
from nosd_torch.observables.term import term_symbol
from nosd_torch.solver.policies.extrapolation import EnergyEstimate, Point
from nosd_torch.solver.policies.stopping import StoppedBy
from nosd_torch.solver.strategy.candidates import CandidateSummary
from nosd_torch.solver.strategy.journal import Entry
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian

_SAME_STATE = 0.05  # a point is the final state's if their energies agree to this share of E2
_ROUNDING = 1e-8


class Step(NamedTuple):
    """One step of a run, as `Result.history` lists it and as a callback receives it.

    Attributes:
        seconds: The time since the run began, over all resumptions.
        energy: The optimizer's energy in hartree. It includes any spin penalty, and in the early
            steps it is a single-precision value, good to about 1e-5. While a run projects late, it
            is corrected by the last known recoupling energy, and can be a millihartree off.
        n_dets: The number of determinants.
        root: The state that is being optimised, counted from 0.

    Examples:
        >>> result.history[0].n_dets
        2
    """

    seconds: float
    energy: float
    n_dets: int
    root: int


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The states that a run found, with their variational energies in double precision.

    Only a run with `accuracy` or `state_accuracy` estimates the exact energy. Otherwise
    `estimate`, `uncertainty` and `second_order` are None.

    Attributes:
        hamiltonian: The Hamiltonian, whose orbitals the states refer to.
        states: The state of each root, the lowest first.
        energies: Their energies in hartree, without any spin penalty.
        spin_squares: Their expectation values of S^2.
        seconds: The time of the run, over all resumptions.
        stopped_by: Why the run ended: "converged", "accuracy", "target", "steps", "time",
            "callback" or "interrupt". The checkpoint of a run that has not ended says "running".
        history: Every step.
        trials: The candidates of the sector search, each with its `sector`, `term`, `energy` and
            `n_dets`. The list is empty if the mean field's sector was beyond doubt.
        points: For each root, the energies and corrections behind its estimate.
        extrapolations: For each root, its estimate with the error bar, or None.
        fell_short: Whether an accuracy was asked for and not reached.
        choices: The decisions that changed what kind of state this is, as sentences.
        decisions: Every decision, each with its `step`, `seconds`, `policy` and `reason`.
        time_spent: The seconds that went into each activity, such as "steps" or "correction".
        nevpt2s: The NEVPT2 correction of each root, if that was asked for.
        orbitals_converged: Whether CASSCF's orbitals have converged, or None without `casscf`.
        forces: With `forces=True`, those on the nuclei in the lowest state; (atoms, 3).
        is_stationary: With `forces=True`, whether the gradient has become small enough for them.
        below: If these are higher roots of their sector, the lower states. All are orthogonal.
        projects_late: Whether the last steps went without the state's projection on total spin.
        survey: The summary's entries on the mean-field solutions and the arrangements of local
            spins: `survey`, `centres` and `arrangements`, and where they apply `arrangement`,
            `rivals` and `spin_correlations`.

    Examples:
        >>> result.term, round(result.energy, 3)
        ('¹Σg⁺', -1.152)
    """

    hamiltonian: Hamiltonian
    states: list[SlaterSum]
    energies: list[float]
    spin_squares: list[float]
    seconds: float
    stopped_by: StoppedBy
    history: list[Step]
    trials: list[CandidateSummary] = field(default_factory=list)
    points: list[list[Point]] = field(default_factory=list)
    extrapolations: list[EnergyEstimate | None] = field(default_factory=list)
    fell_short: bool = False
    choices: list[str] = field(default_factory=list)
    decisions: list[Entry] = field(default_factory=list)
    time_spent: dict[str, float] = field(default_factory=dict)
    nevpt2s: list[float] = field(default_factory=list)
    orbitals_converged: bool | None = None
    forces: list[list[float]] | None = None
    is_stationary: bool | None = None
    below: list[SlaterSum] = field(default_factory=list)
    projects_late: bool = False
    survey: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        fields = [f"term={self.term!r}", f"energy={self.energy:.8f}"]
        if self.estimate is not None:
            fields += [f"estimate={self.estimate:.6f}", f"uncertainty={self.uncertainty:.2g}"]
        if len(self.states) > 1:
            fields.append(f"roots={len(self.states)}")
        fields += [f"n_dets={self.state.n_dets}", f"stopped_by={self.stopped_by!r}"]
        return f"Result({', '.join(fields)})"

    @property
    def converged(self) -> bool:
        """Whether the run ended by convergence, by its accuracy or at its target."""
        has_ended = self.stopped_by in ("converged", "accuracy", "target")
        return has_ended and self.orbitals_converged is not False

    @property
    def state(self) -> SlaterSum:
        """The lowest state."""
        return self.states[0]

    @property
    def energy(self) -> float:
        """The lowest state's energy in hartree, without any spin penalty."""
        return self.energies[0]

    @property
    def spin_square(self) -> float:
        """The lowest state's expectation value of S^2."""
        return self.spin_squares[0]

    def _estimated(self, root: int) -> tuple[float | None, ...]:
        """The correction, if it is that of the final state, the estimate, and its uncertainty."""
        found = self.extrapolations[root] if root < len(self.extrapolations) else None
        if found is None:
            return None, None, None
        last = self.points[root][-1]
        current = (
            abs(last.energy - self.energies[root]) <= _ROUNDING - _SAME_STATE * last.second_order
        )
        return last.second_order if current else None, *found

    @property
    def second_order(self) -> float | None:
        """The second-order correction to the lowest state's energy."""
        return self._estimated(0)[0]

    @property
    def estimate(self) -> float | None:
        """The exact energy, as far as the run can tell. It is not variational."""
        return self._estimated(0)[1]

    @property
    def uncertainty(self) -> float | None:
        """The half-width of the estimate's error bar."""
        return self._estimated(0)[2]

    @property
    def second_orders(self) -> list[float | None]:
        """`second_order` for each root."""
        return [self._estimated(root)[0] for root in range(len(self.states))]

    @property
    def estimates(self) -> list[float | None]:
        """`estimate` for each root."""
        return [self._estimated(root)[1] for root in range(len(self.states))]

    @property
    def uncertainties(self) -> list[float | None]:
        """`uncertainty` for each root."""
        return [self._estimated(root)[2] for root in range(len(self.states))]

    @property
    def nevpt2(self) -> float | None:
        """The lowest state's correlation energy outside the active space, if it was asked for."""
        return self.nevpt2s[0] if self.nevpt2s else None

    @property
    def total_energies(self) -> list[float]:
        """`total_energy` for each root."""
        inside = zip(self.energies, self.estimates, self.nevpt2s, strict=False)
        return [(bound if found is None else found) + outside for bound, found, outside in inside]

    @property
    def total_energy(self) -> float | None:
        """`nevpt2` plus `estimate`, or plus `energy` if there is no estimate.

        It is not variational, and `uncertainty` covers only its part from the active space.
        """
        return self.total_energies[0] if self.nevpt2s else None

    def of_root(self, root: int) -> "Result":
        """The result as if one root were the only one.

        Args:
            root: Which state, counted from 0.

        Returns:
            A result whose `state`, `energy` and `estimate` are those of that root.
        """
        if not 0 <= root < len(self.states):
            raise InputError(
                f"The run holds {len(self.states)} state(s). Pass {option('root')} from 0 to "
                f"{len(self.states) - 1}."
            )
        names = "states", "energies", "spin_squares", "points", "extrapolations", "nevpt2s"
        own: dict[str, Any] = {name: getattr(self, name)[root : root + 1] for name in names}
        own |= {"forces": None, "is_stationary": None} if root else {}
        below = [*self.below, *self.states[:root]]
        return replace(self, below=below, **own)

    @property
    def sector(self) -> str:
        """The symmetry sector. The energy is the lowest found in that sector only."""
        return self.state.projector.label

    @cached_property
    def term(self) -> str:
        """The name of the lowest state, such as ³B₁."""
        return term_symbol(self.state, self.hamiltonian, self.spin_square)

    @property
    def steps(self) -> int:
        """The number of optimizer steps, over all roots and all resumptions."""
        return len(self.history)

    @property
    def excitation_energies(self) -> list[float]:
        """The energies of the higher roots above the lowest, in hartree."""
        return [energy - self.energy for energy in self.energies[1:]]

    @cached_property
    def _oscillator_strengths(self) -> list[float]:
        moments = (dipole(self.state, self.hamiltonian, bra=state) for state in self.states[1:])
        return [
            2 / 3 * gap * float((x.real**2 + x.imag**2).sum())
            for gap, x in zip(self.excitation_energies, moments, strict=True)
        ]

    def oscillator_strengths(self) -> list[float]:
        r"""The strengths of the transitions from the lowest root. They need a molecule.

        Returns:
            $\frac{2}{3} (E_k - E_0) |\langle k | r | 0 \rangle|^2$ for each higher root $k$.
        """
        return list(self._oscillator_strengths)

    def summary(self) -> dict[str, Any]:
        """The result in plain numbers and words.

        Returns:
            The dictionary that `nosd run --json` prints.
        """
        record = {
            "energy": self.energy,
            "reference_energy": self.hamiltonian.reference_energy,
            "spin_square": self.spin_square,
            "term": self.term,
            "sector": self.sector,
            "trials": [candidate._asdict() for candidate in self.trials],
            **self.survey,
            "choices": self.choices,
            "n_orbitals": self.hamiltonian.n_orbitals,
            "n_electrons": list(self.hamiltonian.n_electrons),
            "n_dets": self.state.n_dets,
            "n_images": self.state.n_images,
            "steps": self.steps,
            "seconds": self.seconds,
            "time_spent": self.time_spent,
            "stopped_by": self.stopped_by,
            "converged": self.converged,
        }
        names = []
        estimates = self.estimate is not None or self.fell_short
        if estimates:
            names += ["second_order", "estimate", "uncertainty", "fell_short"]
        if self.orbitals_converged is not None:
            names.append("orbitals_converged")
        if self.forces is not None:
            names.append("forces")
        if self.is_stationary is not None:
            record["gradient_check"] = "passed" if self.is_stationary else "failed"
        if self.nevpt2s:
            names += ["nevpt2", "total_energy"]
            record["uncertainty_covers"] = "the active space only"
        if self.hamiltonian.molecule is not None:
            record |= self.hamiltonian.molecule.summary()
        if len(self.states) > 1:
            record["roots_are"] = "the lowest of one sector; nosd spectrum covers all irreps"
            if self.nevpt2s:
                names += ["nevpt2s", "total_energies"]
            names += ["energies", "spin_squares", "excitation_energies"]
            if estimates:
                names += ["second_orders", "estimates", "uncertainties"]
            if self.hamiltonian.molecule is not None and self.stopped_by != "running":
                record["oscillator_strengths"] = self.oscillator_strengths()
        return record | {name: getattr(self, name) for name in names}
