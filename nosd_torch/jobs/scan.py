"""Follow one state through the geometries of a file, and tabulate the curve."""

import os
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from itertools import count, takewhile
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pyscf.data.nist import BOHR
from scipy.spatial.distance import pdist

from nosd_torch.driver.clock import counting_from
from nosd_torch.driver.job import Job
from nosd_torch.driver.layouts import RUN, SCAN
from nosd_torch.driver.loop import Report, Stop, Work, reporting
from nosd_torch.driver.records import File, Files, table_file, within
from nosd_torch.driver.runner import run_job
from nosd_torch.driver.signals import interruptible
from nosd_torch.errors import InputError, option
from nosd_torch.jobs.plots import draw_scan
from nosd_torch.jobs.scanner import Scanner
from nosd_torch.kernels.workers import agree
from nosd_torch.solver.run.job import SolveJob
from nosd_torch.solver.run.opening import start_files
from nosd_torch.solver.run.result import Result
from nosd_torch.solver.run.store import Checkpoint, read_checkpoint
from nosd_torch.solver.strategy.options import Options
from nosd_torch.system.hamiltonian.from_geometry import named_files
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian, molecule_of
from nosd_torch.system.orbitals.request import Active, Carried
from nosd_torch.system.readers.geometry import read_frames, read_geometry

_SAME_DISTANCE = 1e-3  # bohr; a stored frame may have been made symmetric
_COLUMNS = (
    "energy", "second_order", "estimate", "uncertainty", "term", "spin_square", "n_dets",
    "stopped_by",
)  # fmt: skip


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
    rows = []
    for number, (x, result) in enumerate(zip(coordinates, results, strict=True), 1):
        summary = result.summary()
        values = {key: summary.get(key) for key in _COLUMNS}
        if results[0].nevpt2s:
            values |= {key: summary.get(key) for key in ("nevpt2", "total_energy")}
        rows.append({"frame": number, "coordinate": round(float(x), 8), **values})
    return rows, name


def _folder(frame: int) -> str:
    return f"frame-{frame:03}"


class _ScanJob(Job[Options]):
    """One run after another, each with the whole time limit.

    Args:
        path: The file of the geometries.
        system: The other arguments of `Hamiltonian.from_xyz`, without `active` and `frame`.
    """

    def __init__(
        self,
        path: Path,
        system: dict[str, Any],
        scanner: Scanner,
        on_frame: Callable[[list[Result]], object] | None,
    ) -> None:
        super().__init__(replace(Options.of(**scanner.options), max_time=None))
        self.results: list[Result] = []
        self.layout = SCAN if scanner.track.rule is None else SCAN.with_orbitals()
        named = named_files(system["basis"], system["ecp"], scanner.track.rule)
        self.inputs = path, *named, *start_files(self.options.start)
        self._path = path
        self._system = system
        self._scanner = scanner
        self._on_frame = on_frame
        self._n_frames = count_frames(path)
        self._stored: list[Checkpoint] = []
        self._runs: list[SolveJob] = []

    def resume(self, folder: Path) -> None:
        folders = (folder / _folder(frame) for frame in count(1))
        self._stored = list(
            map(read_checkpoint, takewhile(lambda x: (x / RUN.checkpoint).exists(), folders))
        )
        reading = {name: self._system[name] for name in ("charge", "spin", "unit")}
        for frame, stored in enumerate(self._stored, 1):
            old = molecule_of(stored.first_hamiltonian, "A scan").build().atom_coords()
            with warnings.catch_warnings(action="ignore"):
                atoms = read_geometry(self._path, frame=min(frame, self._n_frames), **reading).atoms
            new = np.array([position for _, position in atoms])
            is_same = old.shape == new.shape and np.allclose(
                pdist(old), pdist(new), 0, _SAME_DISTANCE
            )
            if frame > self._n_frames or not is_same:
                raise InputError(
                    f"Frame {frame} of the scan in {folder} is not that of {self._path}. Resume "
                    f"with its geometries, or choose another {option('out')}."
                )

    def _run_of(self, frame: int) -> SolveJob:
        began = time.monotonic()
        active = self._scanner.track.active
        with warnings.catch_warnings(), interruptible():
            if frame > 1:  # a scan stretches bonds on purpose
                warnings.filterwarnings("ignore", ".*shortest bond is")
            ham = Hamiltonian.from_xyz(self._path, frame=frame, active=active, **self._system)
        resumes = frame <= len(self._stored)
        if resumes and isinstance(active, Carried):
            # The frame keeps its first orbitals, even if those of the frame before have moved on.
            stored = self._stored[frame - 1].first_hamiltonian
            old, new = (molecule_of(x, "A scan").description for x in (stored, ham))
            ham = stored if old == new else ham
        ham, keywords = self._scanner.prepare(ham, {})
        options = Options.of(**keywords)
        with counting_from(began) if frame > 1 else nullcontext():
            run = SolveJob(ham, replace(options, given=frozenset()) if frame > 1 else options)
        if resumes:
            run.resume(Path(options.out or "", _folder(frame)))
        if resumes and frame == 1:  # it has checked the options, and knows any that were left out
            kept = run.options.values(*Options.KEPT, "n_dets")
            given = {name: x for name, x in self._scanner.options.items() if x is not None}
            self._scanner.options = kept | given
        return run

    def work(self, stop: Stop) -> Work[str]:
        for frame in range(1, self._n_frames + 1):
            run = self._run_of(frame)
            self._runs.append(run)
            self.log = run.log._replace(within=_folder(frame))
            yield from reporting(run.run(stop), partial(_of_frame, frame))
            result = run.result
            self.results.append(result)
            self._scanner.follow(result)
            status = f"frame {frame}: E = {result.energy:.7f}"
            yield Report(result.steps, status, is_milestone=True)
            if self._on_frame is not None and agree(bool(self._on_frame(list(self.results)))):
                return "callback"
            if stop.reason:
                return stop.reason
        return "frames"

    @property
    def has_state(self) -> bool:
        return any(run.has_state for run in self._runs)

    def files(self, stopped_by: str) -> Files:
        """The frame under way, or else the last one with the table."""
        frame = sum(run.has_state for run in self._runs)
        run = self._runs[frame - 1]
        if frame > len(self.results):
            return within(_folder(frame), run.files("running"))
        later = [x.result for x in self._stored[frame:] if x.result.stopped_by != "running"]
        rows, coordinate = table(self.results + later)
        return within(_folder(frame), run.files(self.results[-1].stopped_by)) | {
            SCAN.summary: table_file(rows),
            "scan.png": File(partial(draw_scan, rows, coordinate)),
        }


def _of_frame(frame: int, report: Report) -> Report:
    return replace(report, status=f"frame {frame}: {report.status}")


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
    """Follow one state through the geometries of a file, as `nosd scan` does.

    Each geometry, or frame, starts from the state of the one before; see `Scanner`.

    Args:
        path: A file of several geometries of one molecule.
        basis: The basis set, as for `Hamiltonian.from_xyz`.
        charge: The net charge. By default it is what the file states, or else 0.
        spin: n_up - n_down. By default it is what the file states, or else the lowest.
        unit: The unit of length. By default it is what the file states, or else angstrom.
        frozen: The number of doubly occupied orbitals to freeze, or "auto" for the chemical core.
        ecp: The effective core potential, as for `Hamiltonian.from_xyz`.
        active: An active space, as for `Hamiltonian.from_pyscf`. All frames keep that of the first.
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
    run_job(job)
    return job.results
