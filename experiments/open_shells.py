"""Are the defaults right on open shells that no rule was tuned on? PySCF's CASSCF is the judge.

    python -m experiments.open_shells judge [SYSTEM ...]
    python -m experiments.open_shells run first [SYSTEM ...] [--max-time 60]

`judge` stores the reference energies. `run` stores a named pass of our defaults, such as "first" or
"after fixes". A system passes if its estimate lies at most its error bar plus 1 mHa above the
judge. It may lie far below, since our active space may be larger than the judge's.

Each result is stored as it comes, and stored ones are skipped. Several processes may share a pass,
each with its own systems.
"""

import argparse
import fcntl
import os
import tempfile
import time
import warnings
from contextlib import chdir, contextmanager
from functools import partial
from pathlib import Path

import nosd_torch as nosd
from experiments.common import save, stored
from experiments.open_shell_systems import SYSTEMS
from experiments.open_shells_judge import lowest_casscf
from experiments.systems import RESULTS

FOLDER = "open_shells"
JUDGE = "judge"
ACCURACY = 1e-3  # hartree; what a run is asked for
ALLOWANCE = 1e-3  # hartree; how far beyond its error bar it may lie above the judge


def file_name(name):
    return name.replace(" ", "_")


def records(name):
    """What the judge or a pass has stored, by system."""
    return stored(f"{FOLDER}/{file_name(name)}")


@contextmanager
def locked():
    """Keep other processes from the stored results."""
    descriptor = os.open(RESULTS, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def solved(system, max_time=None):
    """What a user gets who gives the geometry, the basis, the charge, the spin and `active`."""
    with tempfile.TemporaryDirectory() as folder, chdir(folder):  # warnings name the file
        path = Path("system.xyz")
        path.write_text(system.xyz())
        ham = nosd.Hamiltonian.from_xyz(
            path, system.basis, charge=system.charge, spin=system.spin, active=system.active
        )
        return nosd.solve(ham, casscf=True, accuracy=ACCURACY, max_time=max_time)


def judged(system, reference, max_time=None):
    """The record of one run against the judge's energy. An exception counts as a miss."""
    began = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", nosd.NosdWarning)
        try:
            record = verdict(solved(system, max_time), reference)
        except Exception as error:
            record = {"passed": False, "exception": f"{type(error).__name__}: {error}"}
    return record | {
        "warnings": [str(x.message) for x in caught if x.category is nosd.NosdWarning],
        "max_time": max_time,
        "cpu_seconds": round(time.process_time() - began, 1),
    }


def verdict(result, reference):
    """A result's numbers. One without an estimate is judged by its bound, with no error bar."""
    excess = (result.energy if result.estimate is None else result.estimate) - reference
    return {
        "passed": bool(excess <= (result.uncertainty or 0.0) + ALLOWANCE),
        "excess_mha": round(1e3 * excess, 3),
        "space": [sum(result.hamiltonian.n_electrons), result.hamiltonian.n_orbitals],
        "term": result.term,
        "spin_square": round(result.spin_square, 4),
        "energy": result.energy,
        "estimate": result.estimate,
        "uncertainty": result.uncertainty,
        "stopped_by": result.stopped_by,
        "orbitals_converged": result.orbitals_converged,
    }


def measure(name, tasks, again):
    """Call each system's task, and add its record to those of the judge or the pass `name`."""
    for system, task in tasks.items():
        with locked():
            if system in records(name) and not again:
                continue
        record = task()
        with locked():
            found = records(name) | {system: record}
            save(RESULTS / FOLDER, file_name(name), {x: found[x] for x in SYSTEMS if x in found})
        print(system, record, flush=True)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    commands = parser.add_subparsers(dest="command", required=True)
    judge, run = commands.add_parser(JUDGE), commands.add_parser("run")
    run.add_argument("name", help="the name of the pass")
    run.add_argument("--max-time", type=float, help="seconds of wall time for each solve")
    for command in (judge, run):
        command.add_argument("systems", nargs="*", metavar="SYSTEM", help="default: all")
        command.add_argument("--again", action="store_true", help="replace stored results")
    args = parser.parse_args()
    names = args.systems or list(SYSTEMS)
    if unknown := [x for x in names if x not in SYSTEMS]:
        parser.error(f"Unknown: {', '.join(unknown)}. The systems are {', '.join(SYSTEMS)}.")
    if args.command == JUDGE:
        measure(JUDGE, {x: partial(lowest_casscf, SYSTEMS[x]) for x in names}, args.again)
        return
    if args.name == JUDGE or args.name in SYSTEMS or "/" in args.name:
        parser.error(f"{args.name!r} cannot be the name of a pass.")
    with locked():
        references = records(JUDGE)
    if missing := [x for x in names if x not in references]:
        parser.error(f"Run the judge first, on {', '.join(missing)}.")
    tasks = {x: partial(judged, SYSTEMS[x], references[x]["energy"], args.max_time) for x in names}
    measure(args.name, tasks, args.again)
    with locked():
        found = records(args.name)
    misses = [x for x, record in found.items() if not record["passed"]]
    print(f"{len(found)} of {len(SYSTEMS)} systems stored, {len(misses)} missed:", *misses)


if __name__ == "__main__":
    main()
