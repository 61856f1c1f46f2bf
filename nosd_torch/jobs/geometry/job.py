"""A relaxation as a job for the runner, with ASE's BFGS. Importing this needs ASE.

A checkpoint lists the geometries solved so far. A resumed job begins the optimisation again, and
answers from that list until it comes to a new geometry.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from ase.calculators.singlepoint import SinglePointCalculator
from ase.optimize import BFGS
from pyscf.data.nist import BOHR, HARTREE2EV

from nosd_torch.driver.displays import Log
from nosd_torch.driver.job import Job
from nosd_torch.driver.layouts import RELAXATION
from nosd_torch.driver.loop import Report, Stop, Work, reporting
from nosd_torch.driver.records import Files, json_file, reading, record_file, text_file
from nosd_torch.driver.signals import Interrupted
from nosd_torch.jobs.geometry.constraints import held_atoms
from nosd_torch.jobs.geometry.frequencies import STEP, displacements, wavenumbers
from nosd_torch.jobs.geometry.store import (
    check_input,
    check_molecule,
    input_record,
    points_from,
    points_record,
    stored_options,
    xyz_frame,
)
from nosd_torch.jobs.geometry.surface import SAME_POSITIONS, Surface, SurfaceOptions, SurfacePoint
from nosd_torch.solver.run.job import SolveJob
from nosd_torch.solver.run.opening import start_files
from nosd_torch.solver.run.store import Checkpoint, run_files
from nosd_torch.system.hamiltonian.from_geometry import named_files
from nosd_torch.system.hamiltonian.hamiltonian import molecule_of
from nosd_torch.system.readers.geometry import Geometry
from nosd_torch.system.types import Array

_FORCE_UNIT = HARTREE2EV / BOHR  # ASE's, for one hartree per bohr


@dataclass(frozen=True, kw_only=True)
class RelaxOptions(SurfaceOptions):
    """The keywords of `relax`, which describes them."""

    max_force: float = 1e-4
    max_geometries: int = 100
    frequencies: bool = False

    KEPT: ClassVar[tuple[str, ...]] = (
        *SurfaceOptions.KEPT,
        *SurfaceOptions.STOPS,
        "tolerance",
        "optimizer",
        "root",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("max_force")
        self.require_at_least(0, "max_geometries", whole=True)


class RelaxJob(Job[RelaxOptions]):
    """The work of one call of `relax`."""

    layout = RELAXATION
    log = Log(-1)  # a resumed job draws its whole path again
    unit = "geometries"

    def __init__(self, geometry: Geometry, surface: Surface, options: RelaxOptions) -> None:
        super().__init__(options)
        named = named_files(surface.basis, surface.ecp, surface.active)
        self.inputs = *geometry.files, *named, *start_files(options.start)
        self._geometry = geometry
        self._surface = surface
        self._atoms = held_atoms(geometry)
        self._start = self._at(self._atoms.positions / BOHR)
        self._input = input_record(geometry, surface)
        self._first: SolveJob | None = None  # while the first geometry is solved in full
        self._first_folder: Path | None = None  # where that is stored, if it is to be resumed
        self._path: list[SurfacePoint] = []
        self._probes: list[SurfacePoint] = []  # the displaced geometries of the frequencies
        self._largest_force: float | None = None
        self._frequencies: list[float] | None = None

    def _at(self, positions: Array) -> Geometry:
        atoms = [(x[0], tuple(r)) for x, r in zip(self._geometry.atoms, positions, strict=True)]
        return replace(self._geometry, atoms=atoms)

    def resume(self, folder: Path) -> None:
        with reading(folder / RELAXATION.source) as stored:
            check_input(stored, self._input, self.options)
            self._input["input"] |= stored["input"]
            self.options = self._surface.options = self.options.resuming(stored_options(stored))
        with reading(folder / RELAXATION.checkpoint) as record:
            self._path, self._probes = points_from(record["path"]), points_from(record["probes"])
            self._surface.restore(record)
            self.origin -= record["seconds"]
        if self._probes and "frequencies" not in self.options.given:
            self.options = replace(self.options, frequencies=True)
        if self._surface.hamiltonian is None:
            self._first_folder = folder
        else:
            check_molecule(self._start, self._surface, self._path[:1], folder)

    def _solve_first(self, stop: Stop) -> Work[None]:
        """The time limit only interrupts this, so that it has no say in the size of the state."""
        first = self._surface.first_run(self._start, replace(self.options, max_time=None))
        if self._first_folder is not None:
            first.resume(self._first_folder)
        self._first = first
        yield from reporting(first.run(stop), lambda x: Report(0, x.status, step=x.step))
        if stop.reason:
            raise Interrupted(stop.reason)
        self._surface.begin(self._start, first)
        self._first = None

    def _solved(
        self, positions: Array, known: list[SurfacePoint], index: int, stop: Stop
    ) -> Work[bool]:
        """Put the point at these positions at `index` of its list. Returns whether it is new."""
        if index < len(known) and abs(known[index].positions - positions).max() < SAME_POSITIONS:
            return False
        work = self._surface.solve(self._at(positions), stop, is_probe=known is self._probes)
        number = index + (len(self._path) if known is self._probes else 0)
        known[index:] = [(yield from reporting(work, lambda x: Report(number, x.status)))]
        return True

    def _optimise(self, stop: Stop) -> Work[str]:
        atoms, path = self._atoms, self._path
        optimizer = BFGS(atoms, logfile=None)
        for step in count():
            is_new = yield from self._solved(atoms.positions / BOHR, path, step, stop)
            point = path[step]
            atoms.calc = SinglePointCalculator(atoms, forces=point.forces * _FORCE_UNIT, energy=0.0)
            largest = float(np.linalg.norm(atoms.get_forces(), axis=1).max()) / _FORCE_UNIT
            is_latest = step + 1 == len(path)
            self._largest_force = largest if is_latest else None
            scalars = {"energy": point.energy, "gain": path[0].energy - point.energy}
            status = f"E = {point.energy:.7f}, largest force {largest:.1e}"
            yield Report(step, status, scalars | {"largest_force": largest}, is_milestone=is_new)
            if is_latest and largest < self.options.max_force:
                return "converged"
            if is_latest and (stop.reason or step >= self.options.max_geometries):
                break
            optimizer.step()
        return stop.reason or "steps"

    def _vibrate(self, stop: Stop) -> Work[None]:
        assert self._surface.result is not None
        mol = molecule_of(self._surface.result.hamiltonian, "A frequency").build()
        directions = displacements(mol)
        moves = [sign * STEP * x for x in directions for sign in (1, -1)]
        for index, move in enumerate(moves):
            displaced = self._path[-1].positions + move
            if (yield from self._solved(displaced, self._probes, index, stop)):
                status = f"frequencies: {index + 1} of {len(moves)}"
                yield Report(len(self._path) + index, status, is_milestone=True)
        forces = np.array([x.forces for x in self._probes[: len(moves)]])
        changes = forces[::2] - forces[1::2]
        self._frequencies = wavenumbers(mol, directions, changes, self._geometry.masses)

    def work(self, stop: Stop) -> Work[str]:
        if self._surface.hamiltonian is None:
            yield from self._solve_first(stop)
        stopped_by = yield from self._optimise(stop)
        if stopped_by == "converged" and self.options.frequencies:
            yield from self._vibrate(stop)
        return stopped_by

    @property
    def has_state(self) -> bool:
        return self._surface.hamiltonian is not None or bool(self._first and self._first.has_state)

    def summary(self, stopped_by: str) -> dict[str, Any]:
        """The last geometry in plain numbers and words. Before the first, its values are None."""
        found: dict[str, Any] = dict.fromkeys(
            ("energy", "term", "positions", "forces", "dipole", "n_dets")
        )
        if self._surface.result is not None:
            last, state = self._path[-1], self._surface.result.of_root(self.options.root)
            used = [last, *(self._probes if self._frequencies else [])]
            found = {
                "energy": last.energy,
                "term": state.term,
                "positions": (last.positions * BOHR).tolist(),
                "forces": last.forces.tolist(),
                "dipole": last.dipole.tolist(),
                "n_dets": state.state.n_dets,
                "gradient_check": "passed" if all(x.is_stationary for x in used) else "failed",
            }
        found |= {
            "symbols": [symbol for symbol, _ in self._geometry.atoms],
            "largest_force": self._largest_force,
            "steps": max(len(self._path) - 1, 0),
            "seconds": self.seconds,
            "stopped_by": stopped_by,
            "converged": stopped_by == "converged",
        }
        return found if self._frequencies is None else found | {"frequencies": self._frequencies}

    def _record(self) -> dict[str, Any]:
        points = {"path": points_record(self._path), "probes": points_record(self._probes)}
        return points | self._surface.record() | {"seconds": self.seconds}

    def files(self, stopped_by: str) -> Files:
        source = self._input | {"options": self.options.values()}
        files = {
            RELAXATION.checkpoint: record_file(self._record),
            RELAXATION.source: record_file(lambda: source, is_constant=True),
            RELAXATION.summary: json_file(partial(self.summary, stopped_by)),
        }
        if self._first is not None:
            files |= {
                k: x for k, x in self._first.files(stopped_by).items() if k in RELAXATION.others
            }
        if self._surface.result is not None:
            frames = [xyz_frame(self._geometry, point) for point in self._path]
            files |= {
                "trajectory.xyz": text_file("".join(frames)),
                "relaxed.xyz": text_file(frames[-1]),
            }
            files |= run_files(Checkpoint.of(self._surface.result.of_root(self.options.root)))
        return files
