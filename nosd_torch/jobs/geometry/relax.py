"""One call from a geometry to a minimum of its energy."""

import os
from pathlib import Path
from typing import Any, Literal

from nosd_torch.driver.runner import run_job
from nosd_torch.errors import InputError, option, require_package, warn
from nosd_torch.jobs.geometry.surface import Surface
from nosd_torch.solver.run.finishing import warn_of_unfinished
from nosd_torch.system.orbitals.request import Active
from nosd_torch.system.readers.geometry import read_geometry
from nosd_torch.system.readers.kind import input_kind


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
    **options: Any,
) -> dict[str, Any]:
    """Move the nuclei to a minimum of one state's variational energy, as `nosd relax` does.

    The optimizer is ASE's BFGS. It keeps the point group of the first geometry, so it may end on a
    saddle point, which an imaginary frequency reveals. It keeps the coordinates that the file
    freezes, and the frequencies are those of the file's isotopes.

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
        **options: Those below, and the keywords of `solve` for the first geometry. Without a size
            or a rule for stopping, that is solved to `state_accuracy=1e-3`, within ten minutes.
            `max_time` holds for the whole job. `out` gets `trajectory.xyz`, `relaxed.xyz` and the
            last state.

    Keyword Args:
        root (int): Which state of its sector to follow, from 0.
        max_force (float): Stop when no atom feels more than this, in hartree per bohr.
        max_geometries (int): Stop after this many steps of the nuclei.
        frequencies (bool): Whether to add the harmonic frequencies of the relaxed geometry.

    Returns:
        The summary, as `nosd relax --json` prints it. `positions` are in angstrom, `frequencies`
        in 1/cm with an imaginary one negative, and all else in atomic units.

    Examples:
        >>> found = nosd.relax("h2.xyz", "6-31g", frequencies=True)
        >>> round(found["positions"][1][2] - found["positions"][0][2], 3)
        0.746
    """
    require_package("ase", "A geometry optimisation")
    from nosd_torch.jobs.geometry.job import RelaxJob, RelaxOptions

    settings = RelaxOptions.of(**options)
    if input_kind(Path(path)) == "fcidump":
        raise InputError(f"{path} is an FCIDUMP, which has no atoms to move. Pass a geometry.")
    geometry = read_geometry(Path(path), charge=charge, spin=spin, unit=unit, frame=frame)
    if any(symbol.lower().startswith(("ghost", "x-")) for symbol, _ in geometry.atoms):
        raise InputError("Ghost atoms cannot be relaxed. Remove them from the geometry.")
    job = RelaxJob(geometry, Surface(basis, ecp, frozen, active, x2c, settings), settings)
    summary = job.summary(run_job(job))
    if summary["stopped_by"] == "time":
        warn_of_unfinished("the relaxation was finished")
    if summary["stopped_by"] == "steps":
        warn(f"The geometry has not converged. Resume with a larger {option('max_geometries')}.")
    if summary.get("frequencies") and geometry.constraints:
        warn(
            "The frequencies are those of all coordinates, though the frozen ones are not relaxed."
        )
    elif min(summary.get("frequencies") or [0]) < 0:
        warn("A frequency is imaginary, so this is no minimum. Distort it, and relax it again.")
    return summary if settings.out is None else summary | {"out": str(settings.out)}
