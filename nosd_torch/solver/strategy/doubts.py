"""Warn of what a run has found against its own result, with the option that settles it."""

from itertools import combinations
from typing import NamedTuple

from nosd_torch.ansatz.sector import Sector, spin_name
from nosd_torch.errors import option, warn
from nosd_torch.observables.term import multiplicity
from nosd_torch.solver.policies.sector import Score
from nosd_torch.solver.strategy.task import Task
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian

_WEAK_CORRELATION = 0.05


class HigherSpin(NamedTuple):
    """The best candidate of a higher spin, and where the candidates expect the state sought."""

    multiplicity: int | None  # None if the candidate is a mixture of spins
    score: Score
    expected: float


def _options_for(sector: Sector) -> str:
    options = [option("irrep", sector.irrep_option)] if sector.irrep_option else []
    if sector.spin_parity == "odd" or not options:
        options.append(option("spin_parity", sector.spin_parity or "even"))
    return " and ".join(options)


def warn_of_rival(winner: Sector, rival: Sector, lag: float) -> None:
    """Warn that the rival, whose candidate trails by `lag`, could end below the winner."""
    warn(
        f"The sector '{rival.label}' is too close to call: its candidate ended {1e3 * lag:.1f} mHa "
        f"above that of '{winner.label}', which is solved. Run it too, with {_options_for(rival)}."
    )


def warn_of_unfinished_search(leader: Sector) -> None:
    """Warn that the run was stopped, or ran out of time, while it compared sectors."""
    warn(
        "The run had to go on before it had compared all sectors. Its state is in the best one so "
        f"far, '{leader.label}', and another may lie lower. Give a new run more time, or name the "
        f"sector with {option('irrep')}."
    )


def _name_higher_spin(count: int, amount: str) -> None:
    warn(
        f"A {spin_name(count)} lies {amount} below this state. Pass {option('spin', count - 1)} "
        "to solve for it."
    )


def warn_of_higher_spin(task: Task, higher: HigherSpin | None, energy: float) -> None:
    """Warn of a higher spin that lies below the final energy, or is expected to end there."""
    molecule, (up, down) = task.ham.molecule, task.ham.n_electrons
    same_energy = task.policies.sector.same_energy
    # Each of these is the energy of a state, and so bounds that spin's own run from above.
    bounds = [
        (row["energy"], row["spin"] + 1)
        for row in (molecule.survey if molecule else ())
        if row["spin"] > abs(up - down) and row["energy"] < energy - same_energy
    ]
    if bounds:
        if higher and higher.multiplicity:
            bounds.append((higher.score.energy, higher.multiplicity))
        bound, count = min(bounds)
        _name_higher_spin(count, f"at least {1e3 * (energy - bound):.1f} mHa")
        return
    if higher is None:
        return
    credit = task.policies.sector.higher_spin_credit * higher.score.gain
    if higher.score.energy - credit >= min(energy, higher.expected) - same_energy:
        return
    if higher.multiplicity is None:
        warn(
            "A higher spin may lie below this state: the short runs of the sector search could not "
            "tell. `nosd spectrum --spin-ladder` finds the lowest state of each spin."
        )
        return
    lead = energy - higher.score.energy
    # In an active space, the candidate has orbitals that were not optimised for it.
    about = "at least" if molecule and molecule.orbitals.external.size else "about"
    amount = f"{about} {1e3 * lead:.1f} mHa" if lead > same_energy else "probably just"
    _name_higher_spin(higher.multiplicity, amount)


def warn_of_other_arrangement(ham: Hamiltonian, number: int, found: list[list[float]]) -> None:
    """Warn if the spin correlations `found` have other signs than the arrangement's local spins."""
    spins = ham.survey.arrangements[number - 1].local_spins
    pairs = combinations(range(len(spins)), 2)
    if any(spins[a] * spins[b] * found[a][b] < -_WEAK_CORRELATION for a, b in pairs):
        warn(
            f"The state has left arrangement {number}, as small local spins can. Its spin "
            "correlations say what it has become."
        )


def warn_of_spin_contamination(task: Task, spin_square: float) -> None:
    """Warn of a final <S^2> that is far from that of the spin that was asked for."""
    ham = task.ham
    options = task.options
    if not ham.spin_free or options.generalised or not task.projects_spin:
        return
    count = abs(ham.n_electrons[0] - ham.n_electrons[1]) + 1
    if options.spin_parity or options.total_spin is not None or options.irrep == "lowest":
        flip = {"even": 1, "odd": -1, None: 0}[options.spin_parity]
        count = multiplicity(spin_square, sum(ham.n_electrons), flip)
    wanted = (count**2 - 1) / 4
    if abs(spin_square - wanted) > task.policies.sector.spin_tolerance:
        total_spin = (count - 1) // 2 if count % 2 else (count - 1) / 2
        warn(
            f"The final <S^2> is {spin_square:.2f}, where a {spin_name(count)} has {wanted:g}. "
            f"Pass {option('total_spin', total_spin)} to project on it."
        )
