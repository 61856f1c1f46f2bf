"""Warn of what a run has found against its own result, with the flag that settles it."""

from typing import NamedTuple

from nosd_torch.ansatz.sector import Sector, spin_name
from nosd_torch.errors import option, warn
from nosd_torch.observables.term import multiplicity
from nosd_torch.strategy.candidates import Runner
from nosd_torch.strategy.constants import SAME_ENERGY, SPIN_TOLERANCE
from nosd_torch.strategy.task import Task


class HigherSpin(NamedTuple):
    """The best trial of a higher spin, and where the trials expect the state sought."""

    multiplicity: int
    energy: float
    gain: float  # of its last round
    expected: float


def _flags(sector: Sector) -> str:
    flags = [option("irrep", sector.irrep_option)] if sector.irrep_option else []
    if sector.spin_parity == "odd" or not flags:
        flags.append(option("spin_parity", sector.spin_parity or "even"))
    return " and ".join(flags)


def warn_of_rival(winner: Runner, rival: Runner) -> bool:
    """Warn if the rival, which may still gain more than the winner, could end below it."""
    lag, label = rival.energy - winner.energy, rival.psi.projector.label
    close = max(rival.gain - winner.gain, 0) + min(rival.gain, winner.gain) / 4 - lag > SAME_ENERGY
    if close:
        warn(
            f"The sector '{label}' is too close to call: its trial ended {1e3 * lag:.1f} mHa above "
            f"that of '{winner.psi.projector.label}', which is solved. Run it too, with "
            f"{_flags(rival.psi.projector.sector)}."
        )
    return close


def warn_of_spin(task: Task, higher: HigherSpin | None, energy: float, spin_square: float) -> None:
    """Warn of a higher spin below the final energy, and of a final <S^2> that is off.

    High spins converge sooner, so such a trial is credited with half of what it may still gain.
    """
    ham, problem = task.ham, task.problem
    if higher and higher.energy - higher.gain / 2 < min(energy, higher.expected) - SAME_ENERGY:
        lead = max(energy - higher.energy, 0)
        amount = f"about {1e3 * lead:.1f} mHa" if lead > SAME_ENERGY else "probably just"
        warn(
            f"A {spin_name(higher.multiplicity)} lies {amount} below this state. Pass --spin "
            f"{higher.multiplicity - 1} to solve for it."
        )
    if not ham.spin_free or problem.generalised or not task.projects_spin:
        return
    count = abs(ham.n_electrons[0] - ham.n_electrons[1]) + 1
    if problem.spin_parity or problem.total_spin is not None or problem.irrep == "lowest":
        count = multiplicity(
            spin_square,
            sum(ham.n_electrons),
            {"even": 1, "odd": -1}.get(problem.spin_parity or "", 0),
        )
    wanted = (count**2 - 1) / 4
    if abs(spin_square - wanted) > SPIN_TOLERANCE:
        warn(
            f"The final <S^2> is {spin_square:.2f}, where a {spin_name(count)} has {wanted:g}. "
            f"Pass --total-spin {(count - 1) / 2:g} to project on it."
        )
