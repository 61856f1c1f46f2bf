"""What `spectrum` gives back, and its table."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pyscf.data.nist import HARTREE2EV, HARTREE2WAVENUMBER

from nosd_torch.driver.records import table_file
from nosd_torch.files import replacing
from nosd_torch.jobs.spectra.ladder import CONVENTION, exchange_coupling
from nosd_torch.jobs.spectra.levels import Level
from nosd_torch.jobs.spectra.sector import Root
from nosd_torch.observables.densities import dipole
from nosd_torch.observables.full_irrep import partners
from nosd_torch.solver.run.result import Result

_NANOMETRES = 1e7 / HARTREE2WAVENUMBER  # the wavelength of one hartree


@dataclass(frozen=True)
class State:
    """One level of a spectrum. Energies are in hartree.

    Attributes:
        term: Its name in the molecule's full point group, such as ¹Πg.
        multiplicity: 2S + 1.
        degeneracy: The number of its spatial partners. It is 1 without a molecule.
        energy: Its variational energy.
        estimate: Its exact energy, as far as the run can tell, or None if it had no time.
        excitation_energy: The difference of its estimate from the ground state's, with any NEVPT2.
        uncertainty: The half-width of that difference's error bar.
        oscillator_strength: That of the absorption into the whole level. None without a molecule,
            or if the job was stopped before it.
        result: The state as the result of a run, with its wavefunction and its Hamiltonian.
    """

    term: str
    multiplicity: int
    degeneracy: int
    energy: float
    estimate: float | None
    excitation_energy: float
    uncertainty: float | None
    oscillator_strength: float | None
    result: Result

    def summary(self) -> dict[str, Any]:
        """The state in plain numbers and words."""
        row = {name: value for name, value in vars(self).items() if name != "result"}
        gap, error = self.excitation_energy, self.uncertainty
        row |= {
            "excitation_energy_ev": HARTREE2EV * gap,
            "uncertainty_ev": error and HARTREE2EV * error,
            "wavelength_nm": _NANOMETRES / gap if gap > 0 else None,
            "spin_square": self.result.spin_square,
            "n_dets": self.result.state.n_dets,
        }
        if self.result.nevpt2s:
            row |= {"nevpt2": self.result.nevpt2, "total_energy": self.result.total_energy}
        return row


@dataclass(frozen=True)
class Spectrum:
    """The levels that `spectrum` has found.

    Attributes:
        states: The ground state, and then the other levels by rising energy.
        stopped_by: "accuracy", or else "time", "interrupt", "converged" short of the accuracy, or
            "stall" if the orbitals do not converge.
        seconds: The time of the run, over all resumptions.
        is_ladder: Whether the states are the lowest of each spin.
        orbitals_converged: Whether CASSCF's orbitals have converged, or None without `casscf`.

    Examples:
        >>> found = nosd.spectrum(ham, triplets=1)
        >>> found.states[1].term, found.converged
        ('³Σu⁺', True)
    """

    states: list[State]
    stopped_by: str
    seconds: float
    is_ladder: bool = False
    orbitals_converged: bool | None = None

    @property
    def converged(self) -> bool:
        """Whether every excitation energy has the accuracy that was asked for."""
        return self.stopped_by == "accuracy" and self.orbitals_converged is not False

    def summary(self) -> dict[str, Any]:
        """The spectrum in plain numbers and words.

        Returns:
            The dictionary that `nosd spectrum --json` prints.
        """
        record: dict[str, Any] = {"states": [state.summary() for state in self.states]}
        if self.is_ladder and len(self.states) > 1:
            spins = [(x.multiplicity - 1) / 2 for x in self.states]
            fit = exchange_coupling(spins, [x.excitation_energy for x in self.states])
            record |= {
                "exchange_coupling": fit.j,
                "exchange_coupling_cm": HARTREE2WAVENUMBER * fit.j,
                "convention": CONVENTION,
                "residual": fit.residual,
                "residual_cm": HARTREE2WAVENUMBER * fit.residual,
                "fitted_excitation_energies": fit.fitted,
            }
        ground = self.states[0].result
        if ground.nevpt2s:
            record["uncertainty_covers"] = "the active space only"
        if ground.hamiltonian.molecule is not None:
            record |= ground.hamiltonian.molecule.summary()
        if self.orbitals_converged is not None:
            record["orbitals_converged"] = self.orbitals_converged
        ending = {"seconds": self.seconds, "stopped_by": self.stopped_by}
        return record | ending | {"converged": self.converged}

    def write_table(self, path: Path) -> None:
        """Write the states as comma-separated values.

        Args:
            path: The file.
        """
        with replacing(Path(path)) as temporary:
            table_file([state.summary() for state in self.states]).write(temporary)


@torch.no_grad()
def squared_moment(ground: Level, excited: Level) -> float:
    """|<excited|r|ground>|^2, summed over the excited level's partners.

    The sum over one level is the same for each partner of the other, so the smaller one is summed.
    """
    if excited.root is ground.root or excited.sector.multiplicity != ground.sector.multiplicity:
        return 0.0
    ham = ground.root.result.hamiltonian
    summed, fixed = sorted((excited.root, ground.root), key=lambda root: root.name.dimension)
    bras, gram = partners(summed.result.state, ham, summed.name.dimension)
    moments = np.array([dipole(fixed.result.state, ham, bra=bra) for bra in bras])  # (d, 3)
    square = np.vdot(moments, np.linalg.solve(gram, moments)).real
    return float(square) * excited.root.name.dimension / summed.name.dimension


def _best_energy(level: Level) -> float:
    total = level.root.result.total_energy
    return level.root.standing.energy if total is None else total


def states_of(levels: list[Level], moments: dict[Root, float]) -> list[State]:
    """The table of levels, with the ground state first. `moments` has those that are known."""
    ground, *others = levels
    states = []
    for level in [ground, *sorted(others, key=_best_energy)]:
        result = level.root.result
        gap = _best_energy(level) - _best_energy(ground)
        errors = [x.root.result.uncertainty for x in (ground, level)]
        known = [x for x in errors if x is not None]
        uncertainty = math.hypot(*known) if len(known) == 2 else None
        strength = 2 / 3 * gap * moments[level.root] if level.root in moments else None
        states.append(
            State(
                term=level.root.name.term,
                multiplicity=level.sector.multiplicity,
                degeneracy=level.root.name.dimension,
                energy=result.energy,
                estimate=result.estimate,
                excitation_energy=gap,
                uncertainty=0.0 if level is ground else uncertainty,
                oscillator_strength=strength,
                result=result,
            )
        )
    return states
