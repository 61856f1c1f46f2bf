"""The whole check of a device: every job against the CPU, the kernels' speed, and a cluster.

    python -m experiments.device --device cuda --cluster fe4s4.fcidump.gz

It ends within eight minutes and needs no network. The checks run in a child process, which is
replaced after an error, a crash or a hang. The results are stored after each check, and the exit
status is 0 only if none has failed. With `--device cpu`, the torch kernels that GPUs run are
compared with the CPU's compiled ones.
"""

import argparse
import json
import multiprocessing
import os
import platform
import sys
import tempfile
import time
import traceback
from collections.abc import Callable
from contextlib import chdir
from functools import partial
from importlib import metadata, util
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import torch

import nosd_torch as nosd
from experiments import device_jobs
from experiments.systems import RESULTS
from nosd_torch.files import replacing
from nosd_torch.kernels.elements import torch_only
from nosd_torch.observables.holes import with_fewer_particles
from nosd_torch.solver.run.check import check_device

_SHARE_OF_TIME = 0.4  # of the time left, after which a check counts as hung; the last one has all
_CLUSTER_SHARE = 0.5  # of that last check's time, for the run itself
_CLUSTER_SECONDS = 150
_CLUSTER_TERMS = 8  # the CPU evaluates this many of the cluster's determinants again
_PACKAGES = ("torch", "numpy", "scipy", "numba", "pyscf", "ase", "ipie")


class Check(NamedTuple):
    """A function from the seconds allowed to plain values, among them `passed`."""

    name: str
    function: Callable[[float], dict]
    reason_to_skip: str | None = None


def machine(device, _seconds):
    """The hardware and the versions. This fails if the device cannot be used."""
    torch.ones(1, dtype=torch.complex128, device=device).item()
    found = {
        "host": platform.platform(),
        "cores": os.cpu_count(),
        "threads": torch.get_num_threads(),
        "memory_gib": psutil.virtual_memory().total / 2**30,
        "python": platform.python_version(),
        "nosd_torch": nosd.__version__,
        **{name: metadata.version(name) for name in _PACKAGES if util.find_spec(name)},
    }
    if Path("/proc/cpuinfo").exists():
        line = Path("/proc/cpuinfo").read_text().partition("model name")[2].partition("\n")[0]
        found["processor"] = line.strip("\t: ")
    if device.startswith("cuda"):
        gpu = torch.cuda.get_device_properties(device)
        found |= {"gpu": gpu.name, "gpu_gib": gpu.total_memory / 2**30, "cuda": torch.version.cuda}
    return found | {"passed": True}


def _difference(found, expected, tolerance):
    """A record of the largest difference between two arrays."""
    found, expected = (
        np.asarray(x.detach().cpu().resolve_conj() if torch.is_tensor(x) else x)
        for x in (found, expected)
    )
    error = float(abs(found - expected).max()) if found.shape == expected.shape else np.inf
    record = {"difference": error, "tolerance": tolerance, "passed": error <= tolerance}
    if found.size <= 10 and not np.iscomplexobj(found):
        record |= {"device": found.tolist(), "cpu": expected.tolist()}
    return record


def _verdict(quantities):
    return {"quantities": quantities, "passed": all(x["passed"] for x in quantities.values())}


def _in_new_folder(job, device):
    begun = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        return job(device), time.perf_counter() - begun


def against_cpu(job, device, _seconds):
    """Run a job on both. On CUDA, one that allocates nothing there has ignored the device."""
    expected, cpu_seconds = _in_new_folder(job, "cpu")
    is_cuda = device.startswith("cuda")

    def allocations():
        return torch.cuda.memory_stats(device).get("allocation.all.allocated", 0) if is_cuda else 0

    before = allocations()
    with torch_only():
        found, seconds = _in_new_folder(job, device)
    quantities = {name: _difference(found[name][0], *x) for name, x in expected.items()}
    if is_cuda:
        count = allocations() - before
        quantities["use of the device"] = {"allocations": count, "passed": count > 10}
    return _verdict(quantities) | {"cpu_seconds": cpu_seconds, "device_seconds": seconds}


def kernels(device, _seconds):
    """The report of `nosd check`."""
    return check_device(device_jobs.water("cc-pvdz"), torch.device(device))


def cluster_kernels(path, device, _seconds):
    """The same for a cluster, in the form that a run works on: its holes, if those are fewer."""
    ham = nosd.Hamiltonian.from_fcidump(path)
    work = with_fewer_particles(nosd.SlaterSum.from_reference(ham, 1), ham)[1]
    return check_device(work, torch.device(device))


def factorisations(device, _seconds):
    """Microseconds for each matrix of a batch. Before torch 2.12, CUDA's eigh slows down at 33."""
    found = {}
    for size in (9, 32, 33, 64):
        matrices = torch.randn(128, size, size, dtype=torch.complex128).to(device)
        matrices = matrices + matrices.mH
        for name in ("eigh", "svd", "qr", "inv"):
            for _ in range(2):  # the first call loads the library
                begun = time.perf_counter()
                getattr(torch.linalg, name)(matrices)[0].sum().item()
            found[f"{name}, {size}"] = 1e6 * (time.perf_counter() - begun) / len(matrices)
    return {"microseconds": found, "passed": True}


def cluster(path, device, seconds):
    """Solve an FCIDUMP with the defaults, and let the CPU evaluate a part of the state again."""
    limit = min(_CLUSTER_SECONDS, _CLUSTER_SHARE * seconds)
    ham = nosd.Hamiltonian.from_fcidump(path)
    result = nosd.solve(ham, max_time=limit, device=device)
    psi = result.state
    coeffs, *orbitals = (x[:_CLUSTER_TERMS].cpu() for x in (psi.coeffs, *psi.orbitals))
    part = nosd.SlaterSum(coeffs, orbitals, psi.projector)
    with torch.no_grad():
        expected, found = (nosd.energy(part.to(x), result.hamiltonian) for x in ("cpu", device))
    gain = ham.reference_energy - result.energy
    quantities = {
        "energy of a part": _difference(found, expected, 1e-8),
        "gain on the mean field": {"device": gain, "passed": bool(gain > 0)},
    }
    return _verdict(quantities) | {
        "file": path.name,
        "max_time": limit,
        "summary": result.summary(),
        "seconds_dets_energy": [[x.seconds, x.n_dets, x.energy] for x in result.history],
    }


def all_checks(device, cluster_file):
    """The checks in their order. The cluster comes last, and takes what time is left."""
    checks = [Check("machine", partial(machine, device))]
    for job in device_jobs.JOBS:
        package = device_jobs.NEEDS.get(job)
        reason = f"{package} is not installed" if package and not util.find_spec(package) else None
        checks.append(Check(job.__name__, partial(against_cpu, job, device), reason))
    checks += [Check(x.__name__, partial(x, device)) for x in (kernels, factorisations)]
    reason = None if cluster_file else "no file was given as --cluster"
    on_cluster = (cluster_kernels, cluster)
    return checks + [
        Check(x.__name__, partial(x, cluster_file, device), reason) for x in on_cluster
    ]


def _serve(checks, pipe, parents_end):
    """Run the checks that the parent asks for, and answer each in JSON."""
    parents_end.close()
    while True:
        index, seconds = pipe.recv()
        begun = time.process_time()
        try:
            record = checks[index].function(seconds)
            pipe.send(json.dumps(record | {"process_seconds": time.process_time() - begun}))
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            pipe.send(json.dumps({"cause": cause, "traceback": traceback.format_exc()}))


class Worker:
    """The child process. It is forked, so the parent must never touch the device itself."""

    def __init__(self, checks):
        self._checks = checks
        self._process = None

    def run(self, index, seconds):
        """The record of one check. One that could not end has a `cause`."""
        if self._process is None:
            context = multiprocessing.get_context("fork")
            self._pipe, theirs = context.Pipe()
            self._process = context.Process(target=_serve, args=(self._checks, theirs, self._pipe))
            self._process.start()
            theirs.close()
        try:
            self._pipe.send((index, seconds))
            if self._pipe.poll(seconds):
                record = json.loads(self._pipe.recv(), parse_constant=str)  # JSON has no NaN
            else:
                record = {"cause": f"It had not ended after {seconds:.0f} s."}
        except (EOFError, OSError):
            self._process.join(1)
            record = {"cause": f"The process died with the status {self._process.exitcode}."}
        if "cause" in record:  # after an error, CUDA may refuse all further work of this process
            self.stop()
        return record

    def stop(self):
        """End the process, if there is one."""
        if self._process is not None:
            self._process.kill()
            self._process.join(5)
            self._pipe.close()
            self._process = None


def _line(name, record):
    failed = [key for key, x in record.get("quantities", {}).items() if not x["passed"]]
    failed += [x["kernel"] for x in record.get("kernels", []) if not x["passed"]]
    remark = record.get("cause") or ", ".join(failed)
    return f"{name:18}{record['status']:9}{record['seconds']:6.1f} s  {remark}".rstrip()


def run_checks(checks, out, max_time):
    """Run all checks, whatever becomes of any, and store the results after each."""
    begun = time.monotonic()
    records = {check.name: {"status": "not run"} for check in checks}
    worker = Worker(checks)
    try:
        for index, check in enumerate(checks):
            start = time.monotonic()
            share = 1 if check is checks[-1] else _SHARE_OF_TIME
            if check.reason_to_skip:
                record = {"status": "skipped", "cause": check.reason_to_skip}
            else:
                record = worker.run(index, share * max(0, begun + max_time - start))
                record = {"status": "passed" if record.pop("passed", False) else "failed"} | record
            records[check.name] = record | {"seconds": time.monotonic() - start}
            print(_line(check.name, records[check.name]), flush=True)
            passed = all(x["status"] in ("passed", "skipped") for x in records.values())
            report = {"checks": records, "passed": passed, "seconds": time.monotonic() - begun}
            with replacing(out) as temporary:
                temporary.write_text(json.dumps(report, indent=1) + "\n")
    finally:
        worker.stop()
    return passed


def _is_report(path):
    return path.is_file() and path.read_bytes().startswith(b'{\n "checks": {')


def main(arguments=None):
    """Run the command, and return its exit status."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--device", default="cuda", help="default: cuda")
    parser.add_argument("--cluster", type=Path, metavar="FILE", help="an FCIDUMP, perhaps gzipped")
    parser.add_argument("--out", type=Path, help="default: experiments/results/device_DEVICE.json")
    parser.add_argument("--max-time", type=float, default=460, help="in seconds; default: 460")
    parser.add_argument("--only", nargs="+", metavar="CHECK", help="run these checks alone")
    args = parser.parse_args(arguments)
    out = args.out or RESULTS / f"device_{args.device.replace(':', '')}.json"
    checks = all_checks(args.device, args.cluster)
    if args.cluster and not args.cluster.is_file():
        parser.error(f"There is no file {args.cluster}.")
    if out.exists() and not _is_report(out):
        parser.error(f"{out} is no earlier report. Pass another file as --out.")
    if args.only:
        names = [check.name for check in checks]
        if not set(args.only) <= set(names):
            parser.error(f"The checks are {', '.join(names)}.")
        checks = [check for check in checks if check.name in ("machine", *args.only)]
    out.parent.mkdir(parents=True, exist_ok=True)
    passed = run_checks(checks, out, args.max_time)
    print(f"{'No check has' if passed else 'Some checks have'} failed. The results are in {out}.")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
