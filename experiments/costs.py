"""The cost of each kernel beside a bare matrix product (GEMM), from one run on a quiet machine.

    python -m experiments.costs [gradient] [bases] [eidos] [scaling] [largest] [variance]
    [sampling] [reader]

This benchmark, unlike the experiments, reaches into the package to time the stages of a step.
"""

import sys
import tempfile
import time
from functools import partial
from unittest.mock import patch

import torch
from pyscf.tools import fcidump

import nosd_torch as nosd
from experiments.common import in_own_process, peak_gib, save, stored
from experiments.systems import GEOMETRIES, RESULTS, mean_field
from nosd_torch import vmc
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
    """Seconds for an L-BFGS step on 8 projected determinants, in single precision."""
    water = GEOMETRIES["H2O"]
    monoxide = "C 0 0 0; O 0 0 1.128"
    found = {}
    for name, atom, basis, frozen in [
        ("CO/cc-pVTZ, frozen core", monoxide, "cc-pvtz", 2),
        ("CO/cc-pVTZ", monoxide, "cc-pvtz", 0),
        *(
            (f"H2O/{x}", water, x, 0)
            for x in ("cc-pvdz", "aug-cc-pvdz", "cc-pvtz", "aug-cc-pvtz", "cc-pvqz")
        ),
    ]:
        ham = nosd.Hamiltonian.from_pyscf(mean_field(atom, basis), frozen=frozen)
        optimizer = nosd.LBFGS(nosd.SlaterSum.from_reference(ham, 8), ham, mixed_precision=True)
        found[name] = {"orbitals": ham.n_orbitals, "seconds": seconds(optimizer.step, 6)}
    return found


def eidos_step(n_dets, symmetry, memory=None, repeats=1):
    psi, ham = state("N2", n_dets, symmetry=symmetry)
    optimizer = nosd.EIDOS(psi, ham, memory=memory)
    found = {"before": nosd.energy(psi, ham).item()}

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
        found["after"] = [optimizer.step() for _ in range(repeats)][-1]
    # A pair's GEMMs give F, the other F's rows and K; a bra's transform one index of the integrals.
    m = ham.n_orbitals
    o = ham.n_electrons[0]
    varied = optimizer.param_groups[0]["subset"]
    per_pair = (gemm(512, 2 * o * m, m * m + o * m) + gemm(512, o * m, m * m)) / 512
    found["bare_gemm"] = varied * (
        (varied + 1) / 2 * psi.n_images * per_pair + 2 * gemm(m**3, m, 2 * o, torch.float64)
    )
    return found | {"varied": varied, "peak_gib": peak_gib()}


def eidos():
    return {
        f"{n} {symmetry}": eidos_step(n, symmetry, repeats=3)
        for n, symmetry in ((32, "auto"), (32, "none"), (128, "none"))
    }


def largest():
    return {f"{memory} GiB": in_own_process(eidos_step, 768, "none", memory) for memory in (3, 16)}


def gradient_of_size(n_dets):
    psi, ham = state("N2", n_dets, symmetry="none")
    return {"seconds": gradient_seconds(psi, ham, 2), "peak_gib": peak_gib()}


def scaling():
    return {n: in_own_process(gradient_of_size, n) for n in (77, 770)}


def second_order_peak(n_dets):
    nosd.second_order(*state("H2O", n_dets))
    return peak_gib()


def variance():
    ham = state("H2O", 1)[1]
    psi = nosd.solve(ham, 16, steps=30).state
    calls = {
        "gradient": lambda: nosd.energy(psi, ham).backward(),
        "variance": lambda: nosd.variance(psi, ham),
        "second_order": lambda: nosd.second_order(psi, ham),
    }
    rounds = [{key: seconds(call, 2) for key, call in calls.items()} for _ in range(4)]
    found = {key: min(times[key] for times in rounds) for key in calls}
    return found | {"second_order_gib": {n: in_own_process(second_order_peak, n) for n in (16, 64)}}


@torch.no_grad()
def sampling():
    """Evaluations a second, for four projected determinants of water and 500 configurations."""
    import pyqmc.api as pyq

    psi, ham = state("H2O", 4)
    strings = vmc.Sampler(psi, ham, 500, burn_in=2).sample()
    model = vmc.RealSpace(psi, ham)
    mol, wf = nosd.to_pyqmc(psi, ham)
    configs = pyq.initial_guess(mol, 500)
    accumulator = pyq.EnergyAccumulator(mol)
    positions = torch.from_numpy(configs.configs)
    calls = {
        "occupation_amplitudes": lambda: psi(strings),
        "occupation_local_energies": lambda: vmc.local_energy(psi, ham, strings),
        "real_space_amplitudes": lambda: model(positions),
        "real_space_local_energies": lambda: vmc.local_energy(model, ham, positions),
        "pyqmc_amplitudes": lambda: wf.recompute(configs),
        "pyqmc_local_energies": lambda: (wf.recompute(configs), accumulator(configs, wf)),
    }
    return {name: round(500 / seconds(call)) for name, call in calls.items()}


def reader():
    """A dense FCIDUMP of 100 orbitals, with 12.7 million lines."""
    from nosd_torch.system.readers.fcidump import read_fcidump

    pairs = 100 * 101 // 2
    with tempfile.NamedTemporaryFile() as file:
        fcidump.from_integrals(
            file.name,
            torch.eye(100).numpy(),
            torch.rand(pairs * (pairs + 1) // 2).double().numpy(),
            100,
            2,
            1.0,
        )
        return {
            "ours": seconds(lambda: read_fcidump(file.name), 1),
            "pyscf": seconds(lambda: fcidump.read(file.name, verbose=False), 1),
        }


if __name__ == "__main__":
    data = stored("costs")
    benchmarks = {
        f.__name__: f
        for f in (gradient, bases, eidos, scaling, largest, variance, sampling, reader)
    }
    for name in sys.argv[1:] or benchmarks:
        data[name] = benchmarks[name]()
        print(name, data[name], flush=True)
        save(RESULTS, "costs", data)
