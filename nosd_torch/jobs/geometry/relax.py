"""`relax`: optimise a geometry with ASE's BFGS, as a job for the driver.

A checkpoint lists the geometries solved so far. A resumed run begins the optimisation again, and
answers from that list until it comes to a new geometry.
"""

import math
import os
import time
from collections.abc import Generator
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from pyscf.data.nist import BOHR, HARTREE2EV

from nosd_torch.driver.callbacks import Checkpoints, Interrupts
from nosd_torch.driver.displays import ProgressBar, TensorBoard
from nosd_torch.driver.folder import Folder, Layout
from nosd_torch.driver.loop import Callback, Report, Stop, drive
from nosd_torch.driver.records import reading
from nosd_torch.driver.signals import Interrupted, interruptible
from nosd_torch.errors import InputError, option, require_package, warn
from nosd_torch.files import replacing
from nosd_torch.jobs.geometry.frequencies import STEP, displacements, wavenumbers
from nosd_torch.jobs.geometry.surface import Point, Surface
from nosd_torch.solver.run.store import LAYOUT as RUN_LAYOUT
from nosd_torch.solver.run.store import result_from_record, result_record, store_as_run
from nosd_torch.system.hamiltonian.hamiltonian import molecule_of
from nosd_torch.system.orbitals.request import Active
from nosd_torch.system.readers.geometry import Geometry, read_geometry
from nosd_torch.system.readers.kind import input_kind

Array = NDArray[np.float64]

LAYOUT = Layout("relaxation", "relax.pt", "relax_input.pt", "relax.json")

_FORCE_UNIT = HARTREE2EV / BOHR  # ASE's, for one hartree per bohr
_SAME_POSITIONS = 1e-6  # bohr
_OPTIONS_OF_THE_STATE = ("irrep", "spin_parity", "total_spin", "symmetry", "n_dets")


def _xyz(geometry: Geometry, point: Point) -> str:
    """One frame of an extended XYZ file, in angstrom."""
    lines = [str(len(geometry.atoms))]
    lines.append(
        f"charge={geometry.charge} multiplicity={(geometry.spin or 0) + 1} "
        f"energy_hartree={point.energy:.9f}"
    )
    for (symbol, _), position in zip(geometry.atoms, point.positions * BOHR, strict=True):
        lines.append(f"{symbol:2} " + " ".join(f"{x:z15.9f}" for x in position))
    return "\n".join(lines) + "\n"


class _Relaxation:
    """The job.

    Attributes:
        path: The geometries of the optimisation, in order.
        probes: The displaced geometries of the frequencies.
    """

    def __init__(
        self, geometry: Geometry, surface: Surface, limits: tuple[float, int], frequencies: bool
    ) -> None:
        self.geometry = geometry
        self.surface = surface
        self._max_force, self._max_steps = limits
        self._wants_frequencies = frequencies
        self.path: list[Point] = []
        self.probes: list[Point] = []
        self.frequencies: list[float] | None = None
        self.origin = time.monotonic()

    def _solved(self, positions: Array, known: list[Point], index: int) -> Point:
        """The point at these positions, which is number `index` of its list."""
        if index < len(known) and abs(known[index].positions - positions).max() < _SAME_POSITIONS:
            return known[index]
        atoms = [(x[0], tuple(r)) for x, r in zip(self.geometry.atoms, positions, strict=True)]
        with interruptible():
            point = self.surface(replace(self.geometry, atoms=atoms), is_probe=known is self.probes)
        known[index:] = [point]
        return point

    def _optimise(self, stop: Stop) -> Generator[Report, None, str]:
        from ase import Atoms
        from ase.calculators.singlepoint import SinglePointCalculator
        from ase.optimize import BFGS

        start = np.array([position for _, position in self.geometry.atoms])
        atoms = Atoms(positions=start * BOHR)
        optimizer = BFGS(atoms, logfile=None)
        for step in range(self._max_steps + 1):
            point = self._solved(atoms.positions / BOHR, self.path, step)
            largest = _largest_force(point)
            scalars = {"energy": point.energy, "gain": self.path[0].energy - point.energy}
            status = f"E = {point.energy:.7f}, largest force {largest:.1e}"
            yield Report(step, status, scalars | {"largest_force": largest})
            is_latest = step + 1 == len(self.path)
            if is_latest and (largest < self._max_force or stop.reason):
                return "converged" if largest < self._max_force else str(stop.reason)
            atoms.calc = SinglePointCalculator(atoms, forces=point.forces * _FORCE_UNIT, energy=0.0)
            optimizer.step()
        return "steps"

    def _vibrate(self, stop: Stop) -> Generator[Report, None, str]:
        assert self.surface.anchor is not None
        mol = molecule_of(self.surface.anchor.hamiltonian, "A frequency").build()
        directions = displacements(mol)
        moves = [sign * STEP * x for x in directions for sign in (1, -1)]
        for index, move in enumerate(moves):
            if stop.reason:
                return stop.reason
            self._solved(self.path[-1].positions + move, self.probes, index)
            yield Report(len(self.path) + index, f"frequencies: {index + 1} of {len(moves)}")
        forces = np.array([x.forces for x in self.probes])
        self.frequencies = wavenumbers(mol, directions, forces[::2] - forces[1::2])
        return "converged"

    def __call__(self, stop: Stop) -> Generator[Report, None, str]:
        try:
            reason = yield from self._optimise(stop)
            if reason == "converged" and self._wants_frequencies:
                reason = yield from self._vibrate(stop)
        except Interrupted:
            if not self.path:
                raise
            return "interrupt"
        return reason

    def summary(self, stopped_by: str) -> dict[str, Any]:
        last = self.path[-1]
        found = {
            "energy": last.energy,
            "term": self.surface.result.of_root(self.surface.root).term,
            "symbols": [symbol for symbol, _ in self.geometry.atoms],
            "positions": (last.positions * BOHR).tolist(),
            "forces": last.forces.tolist(),
            "largest_force": _largest_force(last),
            "dipole": last.dipole.tolist(),
            "n_dets": self.surface.result.states[self.surface.root].n_dets,
            "steps": len(self.path) - 1,
            "seconds": time.monotonic() - self.origin,
            "stopped_by": stopped_by,
            "converged": stopped_by == "converged",
        }
        return found if self.frequencies is None else found | {"frequencies": self.frequencies}

    def _input(self) -> dict[str, Any]:
        """What a resumed run must repeat."""
        surface = self.surface
        settings = {
            x: getattr(surface, x) for x in ("basis", "ecp", "frozen", "active", "x2c", "root")
        }
        settings |= asdict(self.geometry) | {"casscf": bool(surface.options.get("casscf"))}
        settings |= {name: surface.options.get(name) for name in _OPTIONS_OF_THE_STATE}
        return {"input": {name: str(value) for name, value in settings.items()}}

    def _record(self) -> dict[str, Any]:
        assert self.surface.anchor is not None
        lists = {
            name: [[torch.as_tensor(np.asarray(x)) for x in point] for point in points]
            for name, points in (("path", self.path), ("probes", self.probes))
        }
        results = {"anchor": self.surface.anchor, "result": self.surface.result}
        records = {name: result_record(result) for name, result in results.items()}
        return lists | records | {"seconds": time.monotonic() - self.origin}

    def save(self, folder: Folder, stopped_by: str) -> None:
        folder.save(self._record, self._input, lambda: self.summary(stopped_by))
        frames = [_xyz(self.geometry, point) for point in self.path]
        for name, text in (("trajectory.xyz", "".join(frames)), ("relaxed.xyz", frames[-1])):
            with replacing(folder.path / name) as temporary:
                temporary.write_text(text)
        if stopped_by != "running":
            last = self.surface.result.of_root(self.surface.root)
            store_as_run(replace(last, forces=None), folder.path)

    def resume(self, folder: Folder) -> None:
        with reading(folder.path / LAYOUT.hamiltonian) as stored:
            for name, value in self._input()["input"].items():
                if stored["input"][name] != value:
                    raise InputError(
                        f"The relaxation in {folder.path} began with other {name} input. Repeat "
                        f"its command, or choose another {option('out')}."
                    )
        with reading(folder.path / LAYOUT.checkpoint) as record:
            self.path, self.probes = (
                [Point(r.numpy(), float(e), f.numpy(), d.numpy()) for r, e, f, d in record[name]]
                for name in ("path", "probes")
            )
            self.surface.anchor = result_from_record(record["anchor"])
            self.surface.result = result_from_record(record["result"])
            self.origin -= record["seconds"]


def _largest_force(point: Point) -> float:
    return float(np.linalg.norm(point.forces, axis=1).max())


def relax(
    path: str | os.PathLike[str],
    basis: str | os.PathLike[str],
    *,
    charge: int | None = None,
    spin: int | None = None,
    unit: Literal["angstrom", "bohr"] | None = None,
    frame: int | None = None,
    frozen: int | Literal["auto"] = 0,
    ecp: str | os.PathLike[str] | None = None,
    active: Active | None = None,
    x2c: bool = False,
    root: int = 0,
    max_force: float = 1e-4,
    max_geometries: int = 100,
    frequencies: bool = False,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
    **options: Any,
) -> dict[str, Any]:
    """Move the nuclei to a minimum of one state's variational energy, as `nosd relax` does.

    The optimizer is ASE's BFGS. It keeps the point group of the first geometry, so it may end on a
    saddle point, which an imaginary frequency reveals.

    Args:
        path: The first geometry. It and the next eight arguments are as for
            `Hamiltonian.from_xyz`.
        basis: The basis set.
        charge: The net charge.
        spin: n_up - n_down.
        unit: The unit of the coordinates.
        frame: Which of the file's geometries to take, from 1.
        frozen: The number of doubly occupied orbitals to freeze, or "auto".
        ecp: The effective core potential.
        active: An active space. Unless it is given as numbers, it needs `casscf=True`.
        x2c: Whether to include scalar relativity.
        root: Which state of its sector to follow, from 0.
        max_force: Stop when no atom feels more than this, in hartree per bohr.
        max_geometries: Stop after this many steps of the nuclei.
        frequencies: Whether to add the harmonic frequencies of the relaxed geometry.
        out: A folder for the checkpoint, `trajectory.xyz`, `relaxed.xyz` and the last state.
        resume: Whether to go on with the relaxation in `out`.
        overwrite: Whether to replace it.
        progress: Whether to show a progress bar on standard error.
        **options: Keywords of `solve`, for the first geometry. Without a size or a rule for
            stopping, it is solved to `state_accuracy=1e-3`, within ten minutes.

    Returns:
        The summary, as `nosd relax --json` prints it. `positions` are in angstrom, `frequencies`
        in 1/cm with an imaginary one negative, and all else in atomic units.

    Examples:
        >>> found = nosd.relax("h2.xyz", "6-31g", frequencies=True)
        >>> round(found["positions"][1][2] - found["positions"][0][2], 3)
        0.746
    """
    require_package("ase", "A geometry optimisation")
    if resume and out is None:
        raise InputError(f"{option('resume', True)} needs the run's folder as {option('out')}.")
    if not 0 < max_force < math.inf or max_geometries < 0:
        raise InputError(f"{option('max_force')} and {option('max_geometries')} must be positive.")
    if input_kind(Path(path)) == "fcidump":
        raise InputError(f"{path} is an FCIDUMP, which has no atoms to move. Pass a geometry.")
    geometry = read_geometry(Path(path), charge=charge, spin=spin, unit=unit, frame=frame)
    if any(symbol.lower().startswith(("ghost", "x-")) for symbol, _ in geometry.atoms):
        raise InputError("Ghost atoms cannot be relaxed. Remove them from the geometry.")
    surface = Surface(basis, ecp, frozen, active, x2c, root, options | {"progress": progress})
    job = _Relaxation(geometry, surface, (max_force, max_geometries), frequencies)
    callbacks: list[Callback] = [Interrupts()]
    with ExitStack() as stack:
        if out is not None:
            holds = [Path(out, x.checkpoint).exists() for x in (RUN_LAYOUT, LAYOUT)]
            if holds == [True, False] and not overwrite:
                raise InputError(
                    f"{out} holds a run, which the last state would replace. Choose another "
                    f"{option('out')}, or pass {option('overwrite', True)}."
                )
            folder = stack.enter_context(
                Folder(Path(out), LAYOUT, resume=resume, overwrite=overwrite)
            )
            if folder.resumes:
                job.resume(folder)
            callbacks.append(TensorBoard(folder.events, -1))
            callbacks.append(Checkpoints(lambda x: job.save(folder, x), 0, lambda: bool(job.path)))
        if progress:
            callbacks.append(ProgressBar(unit="geometries"))
        summary = job.summary(drive(job, callbacks))
    if summary["stopped_by"] == "steps":
        warn(f"The geometry has not converged. Resume with a larger {option('max_geometries')}.")
    if min(summary.get("frequencies") or [0]) < 0:
        warn("A frequency is imaginary, so this is no minimum. Distort it, and relax it again.")
    return summary if out is None else summary | {"out": str(out)}
