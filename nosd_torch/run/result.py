"""What a run gives back."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import InputError
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.observables.densities import dipole
from nosd_torch.observables.term import term_symbol
from nosd_torch.observables.variance import Extrapolation
from nosd_torch.strategy.candidates import Trial
from nosd_torch.strategy.estimate import Point


class Step(NamedTuple):
    """One step of a run. The energy is the optimizer's: it includes a spin penalty, and early ones
    are single-precision estimates."""

    seconds: float
    energy: float
    n_dets: int
    root: int


@dataclass(frozen=True, eq=False)
class Result:
    """States over the orbitals of `hamiltonian`, with their double-precision variational energies.

    `stopped_by` is "converged", "steps", "time", "target", "accuracy" or "interrupt"; in the
    checkpoint of a run that has not ended, it is "running". Only a run with `accuracy` or
    `state_accuracy` has estimates; they are None otherwise.
    """

    hamiltonian: Hamiltonian
    states: list[SlaterSum] = field(repr=False)
    energies: list[float]
    spin_squares: list[float]
    seconds: float
    stopped_by: str
    history: list[Step] = field(repr=False)
    trials: list[Trial] = field(default_factory=list, repr=False)  # the sectors that were tried
    points: list[list[Point]] = field(default_factory=list, repr=False)  # for each root
    extrapolations: list[Extrapolation | None] = field(default_factory=list, repr=False)
    fell_short: bool = False  # whether an accuracy was asked for and not reached
    choices: list[str] = field(default_factory=list, repr=False)  # what the run chose, and why

    @property
    def state(self) -> SlaterSum:
        """The lowest state."""
        return self.states[0]

    @property
    def energy(self) -> float:
        """Its energy in hartree, without any spin penalty."""
        return self.energies[0]

    @property
    def spin_square(self) -> float:
        """Its <S^2>."""
        return self.spin_squares[0]

    def _estimated(self, root: int) -> tuple[float | None, ...]:
        """The correction, if it is that of the final state, the estimate, and its uncertainty."""
        found = self.extrapolations[root] if root < len(self.extrapolations) else None
        if found is None:
            return None, None, None
        last = self.points[root][-1]
        current = abs(last.energy - self.energies[root]) <= 1e-8 - last.second_order / 20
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
        """The half-width of the estimate's bar."""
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

    def of_root(self, root: int) -> "Result":
        """The result as if that root were the only one."""
        if not 0 <= root < len(self.states):
            raise InputError(
                f"The run holds {len(self.states)} state(s). Pass --root from 0 to "
                f"{len(self.states) - 1}."
            )
        names = "states", "energies", "spin_squares", "points", "extrapolations"
        return replace(self, **{name: getattr(self, name)[root : root + 1] for name in names})

    @property
    def sector(self) -> str:
        """The symmetry sector. The energy is the lowest found in that sector only."""
        return self.state.projector.label

    @property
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

    def oscillator_strengths(self) -> list[float]:
        """2/3 dE |<k|r|0>|^2 for each higher root. It needs a molecule."""
        moments = (dipole(self.state, self.hamiltonian, bra=state) for state in self.states[1:])
        return [
            2 / 3 * gap * float((x.real**2 + x.imag**2).sum())
            for gap, x in zip(self.excitation_energies, moments, strict=True)
        ]

    def summary(self) -> dict[str, Any]:
        """The plain numbers, as `nosd run --json` prints them."""
        record = {
            "energy": self.energy,
            "reference_energy": self.hamiltonian.reference_energy,
            "spin_square": self.spin_square,
            "term": self.term,
            "sector": self.sector,
            "trials": [trial._asdict() for trial in self.trials],
            "choices": self.choices,
            "n_orbitals": self.hamiltonian.n_orbitals,
            "n_electrons": list(self.hamiltonian.n_electrons),
            "n_dets": self.state.n_dets,
            "n_images": self.state.n_images,
            "steps": self.steps,
            "seconds": self.seconds,
            "stopped_by": self.stopped_by,
        }
        if self.estimate is not None:
            names = ["second_order", "estimate", "uncertainty", "fell_short"]
            names += ["second_orders", "estimates", "uncertainties"] * (len(self.states) > 1)
            record |= {name: getattr(self, name) for name in names}
        if len(self.states) > 1:
            record |= {
                "energies": self.energies,
                "spin_squares": self.spin_squares,
                "excitation_energies": self.excitation_energies,
            }
            if self.hamiltonian.molecule is not None:
                record["oscillator_strengths"] = self.oscillator_strengths()
        return record
