"""What an accelerator would meet, as far as a CPU can show it."""

import json
import math
import os
import time
from collections import Counter
from functools import partial

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import nosd_torch as nosd
from experiments.device import Check, Worker, against_cpu, run_checks
from nosd_torch.ansatz import start
from nosd_torch.driver.devices import checked_device
from nosd_torch.kernels import rates, spectral, types
from nosd_torch.kernels.linalg import orthonormalise
from nosd_torch.kernels.workers import over_bras
from nosd_torch.observables.second_order import LaplaceSecondOrder
from nosd_torch.observables.short_rules import without_negligible_angles
from nosd_torch.optim.budget import default_budget
from nosd_torch.optim.split import split
from nosd_torch.solver.strategy import size
from nosd_torch.solver.strategy.search import Search
from tests import dense, systems

READS = (
    "_local_scalar_dense",
    "nonzero",
    "equal",
    "_linalg_check_errors",
    "_linalg_svd",
    "_linalg_eigh",
    "tolist",
)


class Counting(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = Counter()

    def __torch_dispatch__(self, function, _, arguments=(), options=None):
        self.calls[function.overloadpacket.__name__] += not function.is_view
        return function(*arguments, **options or {})


def test_operator_calls_hardly_grow_with_the_size_and_a_gradient_reads_little_back(monkeypatch):
    ham, counts = systems.molecule(systems.WATER, "6-31g", frozen=1), {}
    states = {n: nosd.solve(ham, n, steps=12, symmetry="flip,conjugation").state for n in (8, 32)}
    monkeypatch.setenv("NOSD_FUSED", "0")
    monkeypatch.setattr(types, "WORK_BYTES", 1 << 32)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    monkeypatch.setattr(torch, "set_num_threads", lambda _: None)
    tolist = torch.Tensor.tolist
    for n, psi in states.items():
        steps = {
            "gradient": lambda psi=psi: nosd.energy(psi, ham).backward(),
            "variance": lambda psi=psi: nosd.variance(psi, ham),
            "eidos": nosd.EIDOS(psi, ham).step,
        }
        for name, step in steps.items():
            step()
            with Counting() as mode, monkeypatch.context() as patch:
                patch.setattr(
                    torch.Tensor, "tolist", lambda x: mode.calls.update(["tolist"]) or tolist(x)
                )
                step()
            counts[name, n] = mode.calls
    for name in steps:
        assert counts[name, 32].total() <= 1.5 * counts[name, 8].total(), name
    assert sum(counts["gradient", 32][name] for name in READS) <= 10


def test_no_step_growth_or_correction_factorises_its_matrices_one_at_a_time(monkeypatch):
    class Watching(TorchDispatchMode):
        def __torch_dispatch__(self, function, _, arguments=(), options=None):
            name = function.overloadpacket.__name__
            if name in ("_linalg_eigh", "_linalg_svd", "linalg_qr", "linalg_pinv"):
                *batch, rows, columns = arguments[0].shape
                is_large = name == "linalg_qr" or max(rows, columns) > spectral.BATCHED_SIDE
                if is_large and math.prod(batch) > 1:
                    looped.add((name, *arguments[0].shape))
            return function(*arguments, **options or {})

    monkeypatch.setenv("NOSD_FUSED", "0")
    monkeypatch.setattr(spectral, "BATCHED_SIDE", 2)  # so that three orbitals count as many
    # On an accelerator, the CPU makes the random displacements of new determinants orthonormal.
    monkeypatch.setattr(start, "orthonormal_columns", lambda dets: orthonormalise(dets)[0])
    ham, looped = systems.random_hamiltonian(6, (3, 3)), set()
    psi = systems.with_overlap(ham, ((0,), ()))  # its pairs have to be split
    projected = systems.random_state(ham, 2, symmetry="spin")
    with Watching():
        LaplaceSecondOrder(psi, ham)(torch.ones(1))
        eidos = nosd.EIDOS(split(psi, ham, 3, seed=0), ham)
        energies = [eidos.step() for _ in range(4)]
        psi.orbitals[0].requires_grad_(False)
        energies.append(nosd.LBFGS(psi, ham).step())
        without_negligible_angles(projected)
    assert not looped
    assert energies[-1] == pytest.approx(dense.mean(dense.hamiltonian(ham), dense.vector(psi)))


def test_the_costs_follow_the_measured_rates_of_a_device_but_not_those_of_the_cpu(monkeypatch):
    flops = {torch.complex64: 6e13, torch.complex128: 1e12}
    monkeypatch.setattr(rates, "gemm_rate", lambda _, dtype: flops[dtype])
    monkeypatch.setattr(rates, "step_latency", lambda _: 0.015)
    assert rates.rates(torch.device("cpu")) == rates.Rates()
    fast = rates.rates(torch.device("meta"))
    assert fast.double == 64
    assert fast.seconds * rates.STEP_OVERHEAD == pytest.approx(0.015, rel=0.42)

    ham = systems.molecule(systems.LIH)
    psi = nosd.SlaterSum.from_reference(ham, 2)
    counted = size.pair_cost(psi, ham, 1000)
    monkeypatch.setattr(size, "rates", lambda _: fast)
    bare_products = fast.seconds * size.pair_cost(psi, ham, 1000) / (2 * counted / 6e13)
    assert 1.5 < bare_products < 6


def test_work_that_runs_out_of_memory_is_tried_again_in_smaller_chunks(monkeypatch):
    monkeypatch.setattr(types, "_work_bytes", {})
    device = torch.device("meta")

    def needing(limit):
        def work(share):
            if types.work_bytes(device) > limit:
                raise torch.OutOfMemoryError
            return share

        return work

    assert over_bras(needing(1 << 29), 3, device) == [[0, 1, 2]]
    with pytest.raises(torch.OutOfMemoryError):
        over_bras(needing(0), 3, device)


def test_a_full_device_ends_the_run_with_a_checkpoint_and_a_flag(tmp_path, monkeypatch):
    step, calls = Search.step, iter(range(3, -1, -1))

    def failing(self):
        if not next(calls):
            raise torch.OutOfMemoryError
        return step(self)

    monkeypatch.setattr(Search, "step", failing)
    with pytest.raises(nosd.InputError, match="out of memory.*`memory`"):
        nosd.solve(systems.molecule(systems.LIH), 3, out=tmp_path)
    assert nosd.load(tmp_path).steps == 3


def test_a_busy_gpu_is_not_called_missing(monkeypatch):
    def busy(*_, **__):
        raise RuntimeError("CUDA error: CUDA-capable device(s) is/are busy or unavailable")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch, "zeros", busy)
    with pytest.raises(nosd.InputError, match="busy or full"):
        checked_device("cuda")


def test_the_budget_counts_what_torch_has_cached(monkeypatch):
    for name, value in {
        "mem_get_info": (100, 900),
        "memory_reserved": 700,
        "memory_allocated": 400,
    }.items():
        monkeypatch.setattr(torch.cuda, name, lambda _, value=value: value)
    assert default_budget(None, torch.device("cuda")) == pytest.approx(0.85 * 400)


@pytest.mark.parametrize("older_setting", [True, False])
def test_tf32_is_off_in_every_product_of_a_step_and_the_setting_returns(monkeypatch, older_setting):
    class Watching(TorchDispatchMode):
        def __torch_dispatch__(self, function, _, arguments=(), options=None):
            name = function.overloadpacket.__name__
            is_product = "mm" in name or name in ("matmul", "tensordot", "einsum")
            first = arguments[1][0] if name == "einsum" else arguments and arguments[0]
            if is_product and first.dtype in (torch.float32, torch.complex64):
                seen.add(matmul.fp32_precision)
            return function(*arguments, **options or {})

    monkeypatch.setenv("NOSD_FUSED", "0")
    ham, matmul, seen = systems.molecule(systems.LIH), torch.backends.cuda.matmul, set()
    psi = nosd.SlaterSum.from_reference(ham, 2, symmetry="auto,spin")
    try:
        if older_setting:
            torch.set_float32_matmul_precision("high")
        else:
            matmul.fp32_precision = "tf32"
        with Watching():
            nosd.LBFGS(psi, ham, mixed_precision=True).step()
            nosd.EIDOS(psi, ham, mixed_precision=True).step()
            LaplaceSecondOrder(psi, ham)(torch.ones(1), single=True)
        assert seen == {"ieee"} and matmul.fp32_precision == "tf32"
        assert not older_setting or torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork")
def test_no_failing_check_of_a_device_hides_the_others(tmp_path):
    out = tmp_path / "report.json"

    def off_by(error):
        return partial(
            against_cpu, lambda x: {"energy": (error if x == "meta" else 0, 1e-9)}, "meta"
        )

    checks = [
        Check("error", lambda _: 1 / 0),
        Check("crash", lambda _: os._exit(3)),
        Check("wrong", off_by(1e-8)),
        Check("not a number", off_by(math.nan)),
        Check("missing", None, "ase is not installed"),
        Check("right", off_by(1e-10)),
    ]
    assert not run_checks(checks, out, 600)
    found = [x["status"] for x in json.loads(out.read_text())["checks"].values()]
    assert found == ["failed"] * 4 + ["skipped", "passed"]
    assert run_checks(checks[4:], out, 600)

    hanging = Worker([Check("hang", lambda _: time.sleep(600)), checks[-1]])
    assert "cause" in hanging.run(0, 0.05) and hanging.run(1, 600)["passed"]
    hanging.stop()
