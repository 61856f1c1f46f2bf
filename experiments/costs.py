"""The cost of each kernel beside a bare matrix product (GEMM), from one run on a quiet machine.

    python -m experiments.costs [gradient] [bases] [eidos] [scaling] [variance]

This benchmark, unlike the experiments, reaches into the package to time the stages of a step.
"""

import sys
import time
from functools import partial
from unittest.mock import patch

import torch

import nosd_torch as nosd
from experiments.common import in_own_process, peak_gib, save, stored
from experiments.systems import RESULTS, mean_field
from nosd_torch.optim import eidos as eidos_module


def seconds(function, repeats=5):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def gemm(rows, inner, columns, dtype=torch.complex128):
    return seconds(
        partial(
            torch.mm,
            torch.randn(rows, inner, dtype=dtype),
            torch.randn(inner, columns, dtype=dtype),
        ),
        10,
    )


def state(name, n_dets, **options):
    ham = nosd.Hamiltonian.from_pyscf(mean_field(name))
    return nosd.SlaterSum.from_reference(ham, n_dets, **options), ham


def gradient_seconds(psi, ham, repeats=5):
    return seconds(lambda: nosd.energy(psi, ham).backward(), repeats)


def gradient():
    """The bare GEMM is that of the torch kernel: all kets times the coupling, for each bra."""
    psi, ham = state("N2", 32)
    pairs = 32 * 32 * psi.n_images
    side = sum(n * (ham.n_orbitals - n) for n in ham.n_electrons)
    rotated = state("N2", 32, symmetry="auto,spin")[0]
    found = {}
    for _ in range(3):  # alternately, since the machine's speed drifts
        times = {"bare_gemm": 32 * gemm(pairs // 32, side, side)}
        for name, fused in (("compiled", "1"), ("torch_only", "0")):
            with patch.dict("os.environ", NOSD_FUSED=fused):
                times[name] = gradient_seconds(psi, ham, 3)
                times[f"{name}_rotated"] = (
                    gradient_seconds(rotated, ham, 1) * psi.n_images / rotated.n_images
                )
        found = {key: min(value, found.get(key, value)) for key, value in times.items()}
    return {f"{key}_us_per_pair": 1e6 * value / pairs for key, value in found.items()}


def bases():
    """Seconds for an L-BFGS step on 8 projected determinants of water, in single precision."""
    found = {}
    for basis in ("cc-pVDZ", "cc-pVTZ", "cc-pVQZ"):
        ham = nosd.Hamiltonian.from_pyscf(mean_field("H2O", basis))
        optimizer = nosd.LBFGS(nosd.SlaterSum.from_reference(ham, 8), ham, mixed_precision=True)
        found[basis] = {"orbitals": ham.n_orbitals, "seconds": seconds(optimizer.step, 6)}
    return found


def eidos():
    """Seconds for the two parts of a step on 32 projected determinants."""
    optimizer = nosd.EIDOS(*state("N2", 32))
    found = {}

    def timed(key, function):
        def wrapper(*arguments, **options):
            start = time.perf_counter()
            result = function(*arguments, **options)
            found[key] = min(found.get(key, 1e9), time.perf_counter() - start)
            return result

        return wrapper

    build = timed("build", eidos_module.effective_matrices)
    solve = timed("solve", eidos_module.lowest_root)
    with patch.multiple(eidos_module, effective_matrices=build, lowest_root=solve):
        for _ in range(3):
            optimizer.step()
    return found


def gradient_of_size(n_dets):
    psi, ham = state("N2", n_dets, symmetry="none")
    return {"seconds": gradient_seconds(psi, ham, 2), "peak_gib": peak_gib()}


def scaling():
    return {n: in_own_process(gradient_of_size, n) for n in (77, 770)}


def variance():
    ham = state("H2O", 1)[1]
    psi = nosd.solve(ham, 16, steps=30).state
    calls = {
        "gradient": lambda: nosd.energy(psi, ham).backward(),
        "variance": lambda: nosd.variance(psi, ham),
        "second_order": lambda: nosd.second_order(psi, ham),
    }
    rounds = [{key: seconds(call, 2) for key, call in calls.items()} for _ in range(4)]
    return {key: min(times[key] for times in rounds) for key in calls}


if __name__ == "__main__":
    data = stored("costs")
    benchmarks = {f.__name__: f for f in (gradient, bases, eidos, scaling, variance)}
    for name in sys.argv[1:] or benchmarks:
        data[name] = benchmarks[name]()
        print(name, data[name], flush=True)
        save(RESULTS, "costs", data)
