"""One state's potential energy surface: a geometry in, and its energy, forces and dipole out.

The first geometry is solved in full, which fixes the size and the projector. Every later one starts
from the state before it and keeps both, so the energy is a smooth function of the geometry.
"""

import inspect
import os
import warnings
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from nosd_torch.ansatz.edit import rotated, without_generators
from nosd_torch.driver.loop import finished
from nosd_torch.driver.signals import Interrupted
from nosd_torch.errors import InputError, NosdWarning, option, warn
from nosd_torch.observables.densities import dipole
from nosd_torch.observables.forces import check_plan
from nosd_torch.observables.operators import overlap
from nosd_torch.solver.run.casscf import make_stationary
from nosd_torch.solver.run.result import Result
from nosd_torch.solver.run.solve import solve
from nosd_torch.solver.run.stationary import with_states
from nosd_torch.system.hamiltonian.compare import carried_space, orbital_map
from nosd_torch.system.hamiltonian.from_geometry import checked_mean_field
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian, molecule_of
from nosd_torch.system.hamiltonian.symmetry import NEAR_SYMMETRY, violation
from nosd_torch.system.orbitals.request import Active
from nosd_torch.system.readers.geometry import Geometry

Array = NDArray[np.float64]

_DEFAULT_STOP = {"state_accuracy": 1e-3, "max_time": 600.0}
_STOPS = {"n_dets", "steps", "max_time", "target", "accuracy", "state_accuracy"}
_SAME_STATE = 0.5  # the least fidelity of a state with its start from the geometry before


class Point(NamedTuple):
    """What is known at one geometry, in atomic units."""

    positions: Array  # (atoms, 3)
    energy: float
    forces: Array  # (atoms, 3)
    dipole: Array  # (3,)


@dataclass
class Surface:
    """The state of one molecule as its nuclei move. The fields are arguments of `Calculator`.

    Attributes:
        options: Keywords of `solve`, for the first geometry.
        anchor: The result that the next geometry starts from.
        result: That of the last geometry, with its roots made orthogonal.
    """

    basis: str | os.PathLike[str]
    ecp: str | os.PathLike[str] | None = None
    frozen: int | Literal["auto"] = 0
    active: Active | None = None
    x2c: bool = False
    root: int = 0
    options: dict[str, Any] = field(default_factory=dict)
    anchor: Result | None = None
    result: Result = field(init=False)

    def __post_init__(self) -> None:
        if self.options.get("nevpt2"):
            raise InputError(f"There is no gradient of NEVPT2. Leave out {option('nevpt2')}.")
        if self.root < 0:
            raise InputError(f"{option('root')} counts from 0, so it cannot be {self.root}.")
        allowed = inspect.signature(solve).parameters.keys() - {"ham", "roots", "forces"}
        for name in self.options.keys() - allowed:
            raise InputError(
                f"{name} is no option here. The others are {', '.join(sorted(allowed))}."
            )

    def _hamiltonian(self, geometry: Geometry) -> Hamiltonian:
        active, guess = self.active, None
        if self.anchor is not None:
            before = self.anchor.hamiltonian
            molecule = molecule_of(before, "A force")
            occupied = (
                np.hstack([molecule.core_coeff, molecule.mo_coeff @ u.numpy()])
                for u in before.reference.occupied
            )
            guess = np.array([u @ u.T for u in occupied])
            if active is not None:
                active = carried_space(molecule, active, bool(self.options.get("casscf")))
        mf = checked_mean_field(
            geometry, self.basis, self.ecp, active=active, frozen=self.frozen, x2c=self.x2c,
            guess=guess,
        )  # fmt: skip
        return Hamiltonian.from_pyscf(mf, frozen=self.frozen, active=active)

    def _first(self, ham: Hamiltonian) -> Result:
        check_plan(ham, casscf=bool(self.options.get("casscf")), n_roots=self.root + 1)
        options = self.options if _STOPS & self.options.keys() else _DEFAULT_STOP | self.options
        result = solve(ham, **options | {"roots": self.root + 1})
        if result.stopped_by == "interrupt":  # its size must not become that of every geometry
            raise Interrupted
        return result

    def _carried(self, before: Result, ham: Hamiltonian, on_purpose: bool) -> Result:
        """The states over the new orbitals, with any symmetry that is lost written out."""
        matrix = orbital_map(before.hamiltonian, ham)
        states = [rotated(psi, matrix) for psi in before.states]
        generators = states[0].projector.generators
        lost = [k for k, g in enumerate(generators) if violation(ham.integrals, g) > NEAR_SYMMETRY]
        if lost and not on_purpose:
            warn(
                "The geometry has lost a symmetry that the state was projected with. The state "
                "has more freedom from here on, so its energy may drop a little."
            )
        states = [without_generators(psi, lost) for psi in states] if lost else states
        return replace(before, hamiltonian=ham, states=states, points=[], extrapolations=[])

    def __call__(self, geometry: Geometry, *, is_probe: bool = False) -> Point:
        """Solve a geometry. A probe may break symmetry, and does not become the next start."""
        with warnings.catch_warnings():
            if self.anchor is not None:
                warnings.filterwarnings("ignore", "Using the effective core", NosdWarning)
            ham = self._hamiltonian(geometry)
        if self.anchor is None:
            start = self._first(ham)
        else:
            start = self._carried(self.anchor, ham, is_probe)
        casscf = bool(self.options.get("casscf"))
        found = finished(
            make_stationary(start.states, start.hamiltonian, casscf=casscf, root=self.root)
        )
        result = with_states(start, found)
        psi = result.states[self.root]
        with torch.no_grad():
            fidelity = abs(overlap(psi, start.states[self.root])) ** 2
        if fidelity < _SAME_STATE:
            message = (
                "The state has turned into another since the last geometry, as at a crossing or "
                "where a symmetry no longer keeps it from a lower state."
            )
            if is_probe:
                raise InputError(f"{message} Its frequencies are not available.")
            warn(message)
        positions = np.array([position for _, position in geometry.atoms], dtype=float)
        energy = result.energies[self.root]
        point = Point(positions, energy, found.forces(), dipole(psi, found.ham).real)
        if not is_probe:  # the roots before their mixing keep their sizes from step to step
            self.anchor = replace(result, states=found.roots)
            self.result = result
        return point
