"""Follow the lowest state, or a named one, through the geometries of a file, and tabulate it."""

import os
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pyscf.data.nist import BOHR
from scipy.spatial.distance import pdist

from nosd_torch.driver.clock import counting_from
from nosd_torch.driver.layouts import SCAN
from nosd_torch.driver.loop import Stop, Work
from nosd_torch.driver.records import File, Files, table_file
from nosd_torch.driver.runner import run_job
from nosd_torch.driver.signals import interruptible
from nosd_torch.errors import InputError, option, warn
from nosd_torch.jobs.frame import Frame, are_alike
from nosd_torch.jobs.plots import draw_scan
from nosd_torch.jobs.scanner import Scanner, Source, carried_run
from nosd_torch.jobs.series import Series, columns, with_kept_options
from nosd_torch.jobs.track import Track
from nosd_torch.kernels.workers import agree
from nosd_torch.solver.run.job import SolveJob
from nosd_torch.solver.run.opening import start_files
from nosd_torch.solver.run.result import Result
from nosd_torch.solver.strategy.options import Options
from nosd_torch.system.hamiltonian.from_geometry import checked_mean_field, named_files
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian, molecule_of
from nosd_torch.system.orbitals.request import Active, Carried
from nosd_torch.system.readers.geometry import Geometry, read_frames, read_geometry

_SAME_DISTANCE = 1e-3  # bohr; a stored frame may have been made symmetric


def count_frames(path: Path) -> int:
    """The number of geometries, which must all hold the same atoms."""
    symbols = [[symbol for symbol, _ in frame.atoms] for frame in read_frames(path)]
    for number, own in enumerate(symbols, 1):
        if own != symbols[0]:
            raise InputError(
                f"{path}: frame {number} has other atoms than the first, or another order. A scan "
                f"follows one molecule; solve this frame alone, with {option('frame', number)}."
            )
    return len(symbols)


def _coordinate(results: Sequence[Result]) -> tuple[Sequence[float], str]:
    """The distance that changes most if it only rises or falls, or else the frames' numbers."""
    mols = [molecule_of(x.hamiltonian, "A scan").build() for x in results]
    distances = np.array([pdist(mol.atom_coords() * BOHR) for mol in mols])
    if distances.size:
        pair = np.ptp(distances, axis=0).argmax()
        changes = np.diff(distances[:, pair])
        if (changes > 0).all() or (changes < 0).all():
            atoms = (x[pair] for x in np.triu_indices(mols[0].natm, 1))
            names = "-".join(f"{mols[0].atom_symbol(k)}{k + 1}" for k in atoms)
            return distances[:, pair].tolist(), f"Distance {names} (angstrom)"
    return range(1, len(mols) + 1), "Frame"


def table(results: Sequence[Result]) -> tuple[list[dict[str, Any]], str]:
    """A row for each frame, and the name of the coordinate."""
    coordinates, name = _coordinate(results)
    rows: list[dict[str, Any]] = []
    for number, (x, values) in enumerate(zip(coordinates, columns(results), strict=True), 1):
        mark = {"term_changes": bool(rows) and values["term"] != rows[-1]["term"]}
        rows.append({"frame": number, "coordinate": round(float(x), 8), **values, **mark})
    return rows, name


class _ScanJob(Series):
    """One frame after another, each with the whole time limit, and then a pass backwards.

    Args:
        path: The file of the geometries.
        system: The other arguments of `Hamiltonian.from_xyz`, without `active` and `frame`.
    """

    subfolder = "frame-{:03}"

    def __init__(
        self,
        path: Path,
        system: dict[str, Any],
        scanner: Scanner,
        on_frame: Callable[[list[Result]], object] | None,
    ) -> None:
        super().__init__(replace(Options.of(**scanner.options), max_time=None))
        self.layout = SCAN if scanner.track.rule is None else SCAN.with_orbitals()
        named = named_files(system["basis"], system["ecp"], scanner.track.rule)
        self.inputs = path, *named, *start_files(self.options.start)
        self._path = path
        self._system = system
        self._scanner = scanner
        self._on_frame = on_frame
        self._n_frames = count_frames(path)
        self._frames: list[Frame] = []

    def _geometry(self, number: int) -> Geometry:
        reading = {name: self._system[name] for name in ("charge", "spin", "unit")}
        with warnings.catch_warnings():
            if number > 1:  # a scan stretches bonds on purpose
                warnings.filterwarnings("ignore", ".*shortest bond is")
            return read_geometry(self._path, frame=number, **reading)

    def resume(self, folder: Path) -> None:
        super().resume(folder)
        for number, stored in enumerate(self.stored, 1):
            old = molecule_of(stored.first_hamiltonian, "A scan").build().atom_coords()
            with warnings.catch_warnings(action="ignore"):
                atoms = self._geometry(min(number, self._n_frames)).atoms
            new = np.array([position for _, position in atoms])
            is_same = old.shape == new.shape and np.allclose(
                pdist(old), pdist(new), 0, _SAME_DISTANCE
            )
            if number > self._n_frames or not is_same:
                raise InputError(
                    f"Frame {number} of the scan in {folder} is not that of {self._path}. Resume "
                    f"with its geometries, or choose another {option('out')}."
                )

    def _source(self, number: int, active: Active | None) -> Source:
        """Run a frame's mean field, which serves all of its active spaces."""
        basis, ecp, frozen, x2c = (self._system[x] for x in ("basis", "ecp", "frozen", "x2c"))
        geometry = self._geometry(number)
        mf = checked_mean_field(geometry, basis, ecp, active=active, frozen=frozen, x2c=x2c)
        return lambda active: Hamiltonian.from_pyscf(mf, frozen=frozen, active=active)

    def _frame(self, number: int) -> Frame:
        began, scanner = time.monotonic(), self._scanner
        active = scanner.track.active
        with interruptible():
            source = self._source(number, active)
            ham = source(active)
        resumes = number <= len(self.stored)
        if resumes and isinstance(active, Carried):
            # The frame keeps its first orbitals, even if those of the frame before have moved on.
            stored = self.stored[number - 1].first_hamiltonian
            old, new = (molecule_of(x, "A scan").description for x in (stored, ham))
            ham = stored if old == new else ham
        with counting_from(began) if number > 1 else nullcontext():
            frame = scanner.frame(ham, source, scanner.options)
        if resumes:
            frame.resume(self.folder_of(number))
        if resumes and number == 1:  # it has checked the options
            scanner.options = with_kept_options(scanner.options, frame.options)
        if number < len(self.stored) and self.stored[number - 1].result.converged:
            frame.rival = None  # it has been tried
        return frame

    def _run_from_next(self, number: int) -> SolveJob:
        """A run from the next frame's state. With CASSCF, it takes that frame's orbitals too."""
        track, ham = Track(self._scanner.track.rule), self.results[number - 1].hamiltonian
        track.follow(self.results[number])
        if self._scanner.options.get("casscf"):
            with interruptible():
                ham = self._source(number, track.active)(track.active)
        return carried_run(ham, track, self._scanner.options)

    def work(self, stop: Stop) -> Work[str]:
        for number in range(1, self._n_frames + 1):
            frame = self._frame(number)
            self._frames.append(frame)
            yield from self.part(number, frame, frame.run(stop))
            self._scanner.follow(self.results[-1])
            if self._on_frame is not None and agree(bool(self._on_frame(list(self.results)))):
                return "callback"
            if stop.reason:
                return stop.reason
        # A state that a later frame has found may be the lower one in earlier frames too.
        for number in reversed(range(1, self._n_frames)):
            if not stop.reason and not agree(are_alike(*self.results[number - 1 : number + 1])):
                frame, rival = self._frames[number - 1], partial(self._run_from_next, number)
                yield from self.part(number, frame, frame.challenge(rival, stop))
        return stop.reason or "frames"

    def overview(self, results: Sequence[Result]) -> Files:
        rows, coordinate = table(results)
        plot = File(partial(draw_scan, rows, coordinate))
        return {SCAN.summary: table_file(rows), "scan.png": plot}


def scan(
    path: str | os.PathLike[str],
    basis: str | os.PathLike[str],
    *,
    charge: int | None = None,
    spin: int | None = None,
    unit: Literal["angstrom", "bohr"] | None = None,
    frozen: int | Literal["auto"] = 0,
    ecp: str | os.PathLike[str] | None = None,
    active: Active | None = None,
    x2c: bool = False,
    on_frame: Callable[[list[Result]], object] | None = None,
    **options: Any,
) -> list[Result]:
    """Follow the lowest state through the geometries of a file, as `nosd scan` does.

    Each geometry, or frame, is solved as by a `Scanner`. Where a frame is unlike the next one, a
    start from that one is tried at the end, so a result that `on_frame` saw may yet be lowered.

    Args:
        path: A file of several geometries of one molecule.
        basis: The basis set, as for `Hamiltonian.from_xyz`.
        charge: The net charge. By default it is what the file states, or else 0.
        spin: n_up - n_down. By default it is what the file states, or else the lowest.
        unit: The unit of length. By default it is what the file states, or else angstrom.
        frozen: The number of doubly occupied orbitals to freeze, or "auto" for the chemical core.
        ecp: The effective core potential, as for `Hamiltonian.from_xyz`.
        active: An active space, as for `Hamiltonian.from_pyscf`. All frames keep its first size.
        x2c: Whether to include scalar relativity, by the spin-free X2C Hamiltonian.
        on_frame: A function that is called with the results so far after each frame. If it returns
            a true value, the scan ends.
        **options: Keywords of `solve`. Limits on time and steps hold for each frame. Without
            `state_accuracy`, `accuracy` is 1e-3 by default. `out` gets `scan.csv`, a plot, and a
            run for each frame.

    Returns:
        The result of each frame, up to the one in which the scan was stopped.

    Examples:
        >>> with open("curve.xyz", "w") as file:
        ...     for r in (0.74, 1.0):
        ...         print(f"2\\n\\nH 0 0 0\\nH 0 0 {r}", file=file)
        >>> [round(x.estimate, 3) for x in nosd.scan("curve.xyz", "6-31g")]
        [-1.152, -1.127]
    """
    system = {
        "basis": basis,
        "charge": charge,
        "spin": spin,
        "unit": unit,
        "frozen": frozen,
        "ecp": ecp,
        "x2c": x2c,
    }
    job = _ScanJob(Path(path), system, Scanner(active=active, **options), on_frame)
    if run_job(job) == "interrupt":
        warn(f"The scan's last pass may yet lower its frames. Go on with {option('resume', True)}.")
    return job.results
