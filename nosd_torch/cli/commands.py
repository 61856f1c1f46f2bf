"""What each command does."""

import inspect
import itertools
import os
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

import nosd_torch as nosd
from nosd_torch.cli.report import report
from nosd_torch.driver.devices import checked_device, naming_full_memory
from nosd_torch.driver.signals import absorbing_signals
from nosd_torch.errors import InputError, warn
from nosd_torch.jobs.plots import draw_analysis, draw_run, draw_scan, draw_spectrum
from nosd_torch.jobs.sampling.job import run_vmc
from nosd_torch.jobs.scan import count_frames, table
from nosd_torch.solver.run.check import check_device
from nosd_torch.system.hamiltonian.compare import same_physics
from nosd_torch.system.orbitals.molden import orbital_numbers
from nosd_torch.system.readers.kind import input_kind

# The demonstration's input and its yardstick (Olsen et al., J. Chem. Phys. 104, 8007, 1996).
_WATER = "O 0 0 -0.009; H 0 1.515263 -1.058898; H 0 -1.515263 -1.058898"
_WATER_FULL_CI = -76.241860


def _hamiltonian(args: Namespace) -> nosd.Hamiltonian:
    path = Path(args.input)
    if input_kind(path) == "fcidump":
        for flag in ("basis", "ecp", "unit", "frame", "active", "x2c"):
            value = getattr(args, flag)
            if value is not None and value is not False:  # a frame of 0 was given too
                raise InputError(
                    f"{path} is an FCIDUMP, which has its own integrals. Leave out --{flag}."
                )
        return nosd.Hamiltonian.from_fcidump(
            path,
            charge=args.charge or 0,
            spin=args.spin,
            frozen=args.frozen,
            core_energy=args.core_energy,
        )
    if args.core_energy is not None:
        raise InputError(
            f"{path} is read as a geometry, which has its own constant. Leave out --core-energy."
        )
    if args.basis is None:
        raise InputError(
            f"{path} has no FCIDUMP header, so it is read as a geometry, which needs a basis. "
            "Pass one, as in --basis cc-pvdz."
        )
    return nosd.Hamiltonian.from_xyz(
        path,
        args.basis,
        charge=args.charge,
        spin=args.spin,
        unit=args.unit,
        frozen=args.frozen,
        frame=args.frame,
        ecp=args.ecp,
        active=args.active,
        x2c=args.x2c,
    )


@contextmanager
def _folder(given: str | None, stem: str, writes: bool) -> Iterator[Path]:
    """The folder asked for, or a new one. A new one that stays without a run is removed."""
    if given is not None or not writes:
        yield Path(given or "runs")
        return
    for number in itertools.count(1):
        path = Path("runs", stem if number == 1 else f"{stem}-{number}")
        try:
            path.mkdir(parents=True)
            break
        except FileExistsError:
            continue
        except OSError as error:
            raise InputError(
                f"Cannot create {path}: {error.strerror}. Pass another folder as --out."
            ) from None
    try:
        yield path
    finally:
        with suppress(OSError):
            (path / ".lock").unlink(missing_ok=True)
            path.rmdir()


def _launched() -> bool:
    """Whether this process is one of several under torchrun."""
    return int(os.environ.get("WORLD_SIZE", "1")) > 1 and "MASTER_PORT" in os.environ


@contextmanager
def _ranks(options: dict[str, Any]) -> Iterator[int]:
    """Under torchrun, join the process group, with one GPU a rank. Yields the rank."""
    if not _launched():
        yield 0
        return
    cuda = options.get("device", "cpu").startswith("cuda")
    if cuda:
        torch.cuda.set_device(options["device"])
    options["distributed"] = True
    try:
        dist.init_process_group("nccl" if cuda else "gloo")
        yield dist.get_rank()
        dist.destroy_process_group()
    except RuntimeError as error:
        raise SystemExit(
            f"nosd: error: a rank has failed ({str(error).splitlines()[0]}). Go on from the "
            "checkpoint with --resume."
        ) from None


def _solve(ham: nosd.Hamiltonian, out: Path, options: dict[str, Any]) -> dict[str, Any]:
    return nosd.solve(ham, out=out, progress=True, **options).summary() | {"out": str(out)}


def _own_device(name: str) -> str:
    """The checked name of this process's device. Under torchrun, each rank has its own GPU."""
    name = f"cuda:{os.environ['LOCAL_RANK']}" if _launched() and name.startswith("cuda") else name
    checked_device(name)
    return name


def _options(args: Namespace, function: Callable[..., Any] = nosd.solve) -> dict[str, Any]:
    """The flags that are arguments of a function, checked before anything slow begins."""
    names = inspect.signature(function).parameters
    options = {name: value for name, value in vars(args).items() if name in names and name != "out"}
    options["device"] = _own_device(options.get("device", "cpu"))
    if args.out is None and (options.get("resume") or options.get("overwrite")):
        raise InputError("--resume and --overwrite need the run's folder. Pass it as --out.")
    for name in ("casscf", "nevpt2"):
        if options.get(name) and args.active is None:
            raise InputError(
                f"--{name} needs an active space in a geometry's basis. Choose one, as with "
                "--active auto."
            )
    if "start" in options:
        options["start"] = nosd.load(options["start"])
    return options


def _run(args: Namespace) -> dict[str, Any] | None:
    options = _options(args)
    ham = _hamiltonian(args)
    with _ranks(options) as rank, _folder(args.out, Path(args.input).stem, rank == 0) as out:
        summary = _solve(ham, out, options)
    return summary if rank == 0 else None


def _scan(args: Namespace) -> dict[str, Any] | None:
    path = Path(args.input)
    options: dict[str, Any] = _options(args) | {"progress": True}
    if args.basis is None:
        raise InputError("A scan needs a basis. Pass one, as in --basis cc-pvdz.")
    system: dict[str, Any] = {
        name: getattr(args, name)
        for name in ("charge", "spin", "unit", "frozen", "ecp", "active", "x2c")
    }
    with _ranks(options) as rank, _folder(args.out, path.stem, rank == 0) as out:

        def draw(results: list[nosd.Result]) -> None:
            if rank == 0:
                draw_scan(*table(results), out / "scan.png")

        results = nosd.scan(path, args.basis, out=out, on_frame=draw, **system, **options)
    if rank:
        return None
    rows, coordinate = table(results)
    summary: dict[str, Any] = {"coordinate": coordinate, "frames": rows, "out": str(out)}
    if len(results) < count_frames(path) or results[-1].stopped_by == "interrupt":
        summary["stopped_by"] = "interrupt"
    return summary


def _relax(args: Namespace) -> dict[str, Any]:
    if args.basis is None:
        raise InputError("A relaxation needs a geometry and a basis, as with --basis cc-pvdz.")
    options = _options(args, nosd.relax) | _options(args)
    with _folder(args.out, Path(args.input).stem, True) as out:
        return nosd.relax(args.input, out=out, progress=True, **options)


def _spectrum(args: Namespace) -> dict[str, Any]:
    options = _options(args, nosd.spectrum)
    ham = _hamiltonian(args)
    with _folder(args.out, Path(args.input).stem, True) as out:
        summary = nosd.spectrum(ham, out=out, progress=True, **options).summary()
        draw_spectrum(summary, out / "spectrum.png")
    return summary | {"out": str(out)}


def _water() -> nosd.Hamiltonian:
    from pyscf import gto, scf

    print(
        "Water, cc-pVDZ, all electrons. The first run on a machine also compiles the kernel.",
        file=sys.stderr,
    )
    mol = gto.M(atom=_WATER, unit="bohr", basis="cc-pvdz", symmetry=True, verbose=0)
    return nosd.Hamiltonian.from_pyscf(scf.RHF(mol).run())


def _check(args: Namespace) -> dict[str, Any]:
    device = checked_device(args.device)
    return check_device(_water(), device)


def _demo(args: Namespace) -> dict[str, Any]:
    with _folder(args.out, "demo", True) as out:
        summary = _solve(_water(), out, {"accuracy": 1e-3, "state_accuracy": 1.594e-3})
    print(f"See the curve with: tensorboard --logdir {out}", file=sys.stderr)
    return summary | {"published": _WATER_FULL_CI, "error": summary["energy"] - _WATER_FULL_CI}


def _root(path: str, root: int) -> nosd.Result:
    result = nosd.load(path)
    return result.of_root(root) if root else result


def _analysis(result: nosd.Result, args: Namespace) -> dict[str, Any]:
    groups = {}
    for text in args.group or []:
        name, has_name, numbers = text.rpartition("=")
        members = orbital_numbers(numbers, result.hamiltonian.n_orbitals, "the state")
        groups[name if has_name else numbers] = members
    found = nosd.analyse(result.state, result.hamiltonian, groups=groups or None)
    path = Path(args.plot or Path(args.run[0].removesuffix("state.pt"), "analysis.png"))
    if not (args.plot or os.access(path.parent, os.W_OK)):
        warn(f"{path.parent} is read-only, so there is no plot. Name a file with --plot.")
        return found
    draw_analysis(found, path)
    return found | {"plot": str(path)}


@torch.no_grad()
def _inspect(args: Namespace) -> dict[str, Any]:
    if len(args.run) > 1 and not args.extrapolate:
        raise InputError("Several runs are for --extrapolate. Add it, or inspect one at a time.")
    results = sorted((_root(path, args.root) for path in args.run), key=lambda x: x.energy)
    psi = results[0].state
    ham = results[0].hamiltonian
    summary = results[0].summary() | {
        "energy": float(nosd.energy(psi, ham)),
        "spin_square": nosd.spin_square(psi),
    }
    if not all(same_physics(ham, x.hamiltonian) for x in results[1:]):
        raise InputError(
            "These runs belong to different Hamiltonians. Extrapolate over sizes of one system."
        )
    if args.variance or args.extrapolate:
        variances = [nosd.variance(x.state, x.hamiltonian) for x in results]
        summary["variance"] = variances[0]
    if args.extrapolate:
        estimate = nosd.extrapolate([x.energy for x in results], variances)
        summary |= {
            "extrapolated_energy": estimate.energy,
            "extrapolation_uncertainty": estimate.uncertainty,
            "extrapolation_is_variational": False,
        }
    if args.second_order:
        summary["second_order"] = nosd.second_order(psi, ham)
    if args.analyse or args.group:
        summary |= _analysis(results[0], args)
    elif args.plot:
        draw_run(results[0], args.root, Path(args.plot))
    if args.occupations:
        summary["occupations"] = nosd.natural_orbitals(psi)[0].tolist()
    if args.forces:
        if results[0].nevpt2s:
            warn("These are the forces of the variational energy. NEVPT2 has no gradient.")
        summary["forces"] = nosd.forces(psi, ham).tolist()
    if args.dipole:
        summary["dipole"] = nosd.dipole(psi, ham).tolist()
    return summary


def _export(args: Namespace) -> dict[str, Any]:
    if Path(args.file).exists() and not args.overwrite:
        raise InputError(
            f"{args.file} exists. Pass --overwrite to replace it, or choose another name."
        )
    result = nosd.load(args.run).of_root(args.root)
    options = {
        name: getattr(args, name)
        for name in ("to", "active_only", "full_basis", "sparse", "max_dets", "max_loss")
    }
    found = nosd.export(result.state, result.hamiltonian, args.file, **options)
    if found is None:
        return {"out": args.file}
    return {
        "energy": found.energy,
        "loss": found.loss,
        "n_written_out": found.n_written_out,
        "out": args.file,
    }


def _vmc(args: Namespace) -> dict[str, Any] | None:
    keywords = inspect.signature(run_vmc).parameters
    options = {name: value for name, value in vars(args).items() if name in keywords}
    options["device"] = _own_device(args.device)
    with _ranks(options) as rank:
        summary = run_vmc(progress=True, **options)
    return summary if rank == 0 else None


def _afqmc(args: Namespace) -> dict[str, Any] | None:
    keywords = inspect.signature(nosd.run_afqmc).parameters
    return nosd.run_afqmc(progress=True, **{k: v for k, v in vars(args).items() if k in keywords})


def dispatch(args: Namespace) -> int:
    """Run a parsed command, and return its status. Standard output gets only its summary."""
    commands = {
        "run": _run,
        "scan": _scan,
        "spectrum": _spectrum,
        "relax": _relax,
        "demo": _demo,
        "inspect": _inspect,
        "export": _export,
        "vmc": _vmc,
        "afqmc": _afqmc,
        "check": _check,
    }
    with redirect_stdout(sys.stderr), naming_full_memory(), absorbing_signals():
        summary = commands[args.command](args)
    if summary is not None:
        report(summary, args.json, args.command)
    return int(summary is not None and summary.get("passed") is False)
