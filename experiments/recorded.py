"""Record the steps of seeded runs that cover `solve` and the other jobs, or compare with a record.

Use it to show that a rearrangement of the code changes no decision:

    python -m experiments.recorded write before.json      # on the old commit
    python -m experiments.recorded compare before.json    # on the new one

Both calls need the same machine and the same number of threads, as rounding depends on them.
"""

import argparse
import contextlib
import json
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pyscf import gto, scf

import nosd_torch as nosd

_SAME_ENERGY = 1e-9
_WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"
_LITHIUM_HYDRIDE = "Li 0 0 0; H 0 0 1.6"


def _molecule(atoms: str, basis: str = "sto-3g", spin: int = 0, **space: Any) -> Any:
    mol = gto.M(atom=atoms, basis=basis, spin=spin, symmetry=True, verbose=0)
    return nosd.Hamiltonian.from_pyscf(scf.RHF(mol).run(conv_tol=1e-11), **space)


def _chain(count: int, spacing: float) -> Any:
    return _molecule("; ".join(f"H 0 0 {k * spacing}" for k in range(count)))


def _resumed() -> nosd.Result:
    ham = _chain(8, 1.6)
    nosd.solve(ham, accuracy=3e-3, out="resumed")
    return nosd.solve(ham, accuracy=5e-4, out="resumed", resume=True)


def _carried_over() -> nosd.Result:
    first = nosd.solve(_molecule(_LITHIUM_HYDRIDE), 6, steps=20)
    return nosd.solve(_molecule("Li 0 0 0; H 0 0 1.7"), 3, start=first)


def _frames(*distances: float) -> str:
    Path("lih.xyz").write_text("".join(f"2\n\nLi 0 0 0\nH 0 0 {r}\n" for r in distances))
    return "lih.xyz"


def _levels(ham: Any, **options: Any) -> list[nosd.Result]:
    return [state.result for state in nosd.spectrum(ham, **options).states]


def _relaxed() -> nosd.Result:
    nosd.relax(_frames(1.6), "sto-3g", n_dets=2, out="relaxed")
    return nosd.load("relaxed")


def _sampled(job: Callable[..., Any], field: str, **options: Any) -> list[float]:
    nosd.solve(_molecule(_LITHIUM_HYDRIDE), 2, steps=10, out=field)
    steps: list[Any] = []
    job(field, walkers=16, callback=steps.append, **options)
    return [getattr(step, field) for step in steps]


RUNS: dict[str, Callable[[], Any]] = {
    "growth in single precision": lambda: nosd.solve(_molecule(_WATER, "6-31g"), steps=70),
    "convergence": lambda: nosd.solve(_molecule(_LITHIUM_HYDRIDE, "6-31g")),
    "target": lambda: nosd.solve(_molecule(_WATER, "6-31g"), target=-76.119),
    "accuracy": lambda: nosd.solve(_molecule("B 0 0 0; H 0 0 1.2", "6-31g"), accuracy=3e-4),
    "state accuracy": lambda: nosd.solve(_chain(8, 1.6), state_accuracy=5e-4),
    "accuracy at a fixed size": lambda: nosd.solve(_chain(8, 1.6), 2, accuracy=1e-6, steps=80),
    "projection from the start": lambda: nosd.solve(_chain(10, 2.0), 2, steps=60),
    "projection against growth": lambda: nosd.solve(_chain(10, 1.3), steps=90),
    "sector search": lambda: nosd.solve(_molecule("H 0 0 0; H 1.2 0 0; H 1.2 1.2 0; H 0 1.2 0"), 4),
    "higher spin": lambda: nosd.solve(_molecule("N 0 0 0", "6-31g", 1, frozen=1), 8, steps=20),
    "holes, any spin": lambda: nosd.solve(
        _molecule("O 0 0 0; O 0 0 1.21", frozen=2), 6, irrep="lowest", steps=30
    ),
    "lattice": lambda: nosd.solve(nosd.Hamiltonian.hubbard((2, 3), 4.0), steps=30),
    "roots": lambda: nosd.solve(_molecule(_LITHIUM_HYDRIDE, "6-31g"), roots=2, accuracy=1e-4),
    "EIDOS with roots": lambda: nosd.solve(_chain(4, 1.2), 3, optimizer="eidos", roots=2, steps=12),
    "random start": lambda: nosd.solve(_molecule(_LITHIUM_HYDRIDE), 3, init="random", steps=25),
    "resumed": _resumed,
    "carried over": _carried_over,
    "CASSCF": lambda: nosd.solve(
        _molecule(_WATER, "6-31g", active=(4, 4)), casscf=True, nevpt2=True
    ),
    "CASSCF with roots": lambda: nosd.solve(
        _molecule(_LITHIUM_HYDRIDE, active=(2, 3)), 3, casscf=True, roots=2
    ),
    "forces": lambda: nosd.solve(
        _molecule(_LITHIUM_HYDRIDE, "6-31g", active=(2, 2)), 2, casscf=True, forces=True
    ),
    "scan": lambda: nosd.scan(_frames(1.6, 1.8, 2.1), "sto-3g"),
    "spectrum": lambda: _levels(_molecule(_LITHIUM_HYDRIDE), singlets=2, triplets=1),
    "spectrum with CASSCF": lambda: _levels(
        _molecule(_LITHIUM_HYDRIDE, active=(2, 2)), triplets=1, casscf=True
    ),
    "spin ladder": lambda: _levels(_chain(4, 2.2), spin_ladder=True),
    "relaxation": _relaxed,
    "VMC": lambda: _sampled(nosd.run_vmc, "energy", train_steps=2, joint_steps=2, samples=3),
    "AFQMC": lambda: _sampled(nosd.run_afqmc, "block_energy", timestep=0.05, blocks=4),
}


def record(run: Callable[[], Any]) -> dict[str, Any]:
    """The decisions of a job, which must stay the same, and its energies.

    The job gives a result, several of them, or the energies of its samples.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", nosd.NosdWarning)
        found = run()
    count = sum(x.category is nosd.NosdWarning for x in caught)
    if isinstance(found, nosd.Result):
        return _of_result(found, count)
    if not isinstance(found[0], nosd.Result):
        return {"decisions": {"steps": len(found)}, "energies": found, "estimates": []}
    parts = [_of_result(x, count) for x in found]
    joined = {name: [x for part in parts for x in part[name]] for name in ("energies", "estimates")}
    return joined | {"decisions": {f"state {k}": x["decisions"] for k, x in enumerate(parts)}}


def _of_result(result: nosd.Result, n_warnings: int) -> dict[str, Any]:
    candidates = [candidate.energy for candidate in result.trials]
    estimates = [x for x in (*result.estimates, *result.uncertainties) if x is not None]
    return {
        "decisions": {
            "sizes": [[step.root, step.n_dets] for step in result.history],
            "sectors": [result.sector, *(candidate.sector for candidate in result.trials)],
            "term": result.term,
            "stopped_by": result.stopped_by,
            "choices": len(result.choices),
            "warnings": n_warnings,
        },
        "energies": [*(step.energy for step in result.history), *result.energies, *candidates],
        "estimates": estimates,
    }


def differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """What differs between two records of one run."""
    found = [name for name, value in old["decisions"].items() if new["decisions"][name] != value]
    for name in ("energies", "estimates"):
        change = max((abs(a - b) for a, b in zip(old[name], new[name], strict=False)), default=0)
        if change > _SAME_ENERGY:
            found.append(f"{name} by up to {change:.1e} Ha")
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["write", "compare"])
    parser.add_argument("file", type=Path)
    arguments = parser.parse_args()
    before = json.loads(arguments.file.read_text()) if arguments.action == "compare" else {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        records = {name: record(RUNS[name]) for name in before or RUNS}
    if arguments.action == "write":
        arguments.file.write_text(json.dumps(records))
    for name, old in before.items():
        changed = differences(old, records[name])
        print(f"{name}: " + (f"differs in {', '.join(changed)}" if changed else "the same"))


if __name__ == "__main__":
    main()
