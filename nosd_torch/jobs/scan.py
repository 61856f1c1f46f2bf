"""Follow one state through the geometries of a file, and tabulate the curve."""

import csv
import os
import warnings
from collections.abc import Callable, Generator, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pyscf.data.nist import BOHR
from scipy.spatial.distance import pdist

from nosd_torch.driver.callbacks import Interrupts, UserCallback
from nosd_torch.driver.loop import Callback, Report, Stop, drive
from nosd_torch.driver.signals import Interrupted, interruptible
from nosd_torch.errors import InputError, option
from nosd_torch.files import replacing
from nosd_torch.jobs.scanner import Scanner
from nosd_torch.kernels.workers import rank_and_size, sharing_bras
from nosd_torch.solver.run.result import Result
from nosd_torch.solver.run.store import LAYOUT, read_checkpoint
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian, molecule_of
from nosd_torch.system.orbitals.request import Active, Carried
from nosd_torch.system.readers.geometry import read_frames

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


class _Table(Callback):
    """Writes the curve so far as comma-separated values, after each frame."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def on_report(self, report: Report) -> None:
        rows, _ = table(report.step)
        with (
            replacing(self._path) as temporary,
            open(temporary, "w", encoding="utf-8", newline="") as file,
        ):
            writer = csv.DictWriter(file, list(rows[0]))
            writer.writeheader()
            writer.writerows(rows)


def _with_stored_orbitals(ham: Hamiltonian, folder: Path) -> Hamiltonian:
    """A resumed frame keeps its first orbitals, even if those of the frame before have moved on."""
    stored = read_checkpoint(folder).first_hamiltonian
    old, new = (molecule_of(x, "A scan").description for x in (stored, ham))
    return stored if old == new else ham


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
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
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
        out: A folder for `scan.csv`, and for each frame's stored run. Without it, nothing is
            written.
        resume: Whether to go on with the scan in `out`.
        on_frame: A function that is called with the results so far after each frame. If it returns
            a true value, the scan ends.
        **options: Keywords of `solve`. Limits on time and steps hold for each frame. Without
            `state_accuracy`, `accuracy` is 1e-3 by default.

    Returns:
        The result of each frame, up to the one in which the scan was stopped.

    Examples:
        >>> with open("curve.xyz", "w") as file:
        ...     for r in (0.74, 1.0):
        ...         print(f"2\\n\\nH 0 0 0\\nH 0 0 {r}", file=file)
        >>> [round(x.estimate, 3) for x in nosd.scan("curve.xyz", "6-31g")]
        [-1.152, -1.127]
    """
    if resume and out is None:
        raise InputError(f"{option('resume', True)} needs the scan's folder as {option('out')}.")
    n_frames = count_frames(Path(path))
    scanner = Scanner(active=active, **options)
    results: list[Result] = []

    def hamiltonian(frame: int) -> Hamiltonian:
        with warnings.catch_warnings(), interruptible():
            if frame > 1:  # a scan stretches bonds on purpose
                warnings.filterwarnings("ignore", ".*shortest bond is")
            return Hamiltonian.from_xyz(
                path,
                basis,
                charge=charge,
                spin=spin,
                unit=unit,
                frozen=frozen,
                frame=frame,
                ecp=ecp,
                active=scanner.active,
                x2c=x2c,
            )

    def job(stop: Stop) -> Generator[Report, None, str]:
        for frame in range(1, n_frames + 1):
            folder = None if out is None else Path(out, f"frame-{frame:03}")
            resumes = resume and folder is not None and (folder / LAYOUT.checkpoint).exists()
            try:
                ham = hamiltonian(frame)
                if resumes and folder is not None and isinstance(scanner.active, Carried):
                    ham = _with_stored_orbitals(ham, folder)
                results.append(scanner(ham, out=folder, resume=resumes))
            except Interrupted:  # before this frame had a state
                if not results:
                    raise
                return "interrupt"
            yield Report(frame, f"E = {results[-1].energy:.7f}", step=list(results))
            if stop.reason or results[-1].stopped_by == "callback":
                return stop.reason or "callback"
        return "frames"

    with sharing_bras(options.get("distributed", False)):
        callbacks: list[Callback] = [Interrupts()]
        if out is not None and rank_and_size()[0] == 0:
            callbacks.append(_Table(Path(out, "scan.csv")))
        if on_frame is not None:
            callbacks.append(UserCallback(on_frame))
        drive(job, callbacks)
    return results
