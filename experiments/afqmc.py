"""AFQMC of N2 in ipie: the speed of our trial wavefunction, and the energy against its size.

    python -m experiments.afqmc speed
    python -m experiments.afqmc 2.118        (and 3.6; each on one core, so both at once)
    python -m experiments.afqmc plot

The basis is cc-pVDZ, and the two 1s orbitals are frozen. Walkers are restricted. A run samples
for 130 atomic units of time, and on until its error bar is below 1 mHa or its time is up.
"""

import argparse
import tempfile
import time
from contextlib import redirect_stdout

import numpy as np
import torch
from ipie.analysis.extraction import extract_observable
from ipie.qmc.afqmc import AFQMC
from ipie.trial_wavefunction.noci import NOCI

import nosd_torch as nosd
from experiments.common import panels, save, stored
from experiments.systems import CHEMICAL_ACCURACY, RESULTS, ccsd_t, mean_field, reference

SYSTEMS = {"2.118": "N2", "3.6": "N2-3.6"}
SIZES = (8, 32, 128)
WALKERS = 100
TIMESTEP = 0.02
STEPS = 10  # in a block
SETTLING, SAMPLING = 50, 700  # blocks; at 3.6 bohr about 25 in a row are correlated
FEWEST_BLOCKS = 16
TARGET_ERROR = 1e-3


def system(bohr):
    return nosd.Hamiltonian.from_pyscf(mean_field(SYSTEMS[bohr]), frozen=2)


def near_exact(bohr):
    """The published energy with all electrons, minus the core's correlation by CCSD(T)."""
    mf = mean_field(SYSTEMS[bohr])
    return reference(SYSTEMS[bohr])[0] + ccsd_t(mf, frozen=2) - ccsd_t(mf)


def block_energies(afqmc):
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(None):
        afqmc.run(estimator_filename=f"{folder}/energies.h5", verbose=False)
        return extract_observable(f"{folder}/energies.h5", "energy")["ETotal"].to_numpy().real


def build(hamiltonian, trial, **options):
    options = {"num_walkers": WALKERS, "seed": 1, "verbose": False} | options
    return AFQMC.build(trial.num_elec, hamiltonian, trial, **options)


def speed():
    ham = system("2.118")
    hamiltonian, ours = nosd.to_ipie(nosd.solve(ham, 4, steps=50).state, ham, active_only=True)
    theirs = NOCI((ours.coeffs, ours.psi), ours.num_elec, ours.nbasis)
    data = {}
    theirs.G = ours.G
    for name, trial in {"ours": ours, "ipie": theirs}.items():
        afqmc = build(hamiltonian, trial, num_blocks=1)
        data[name] = {"energies": block_energies(afqmc).tolist(), "seconds": afqmc.tstep}
    print(ours.num_dets, "determinants:", data)
    return data


def mean_and_error(energies):
    """The error is the largest that blocking gives, while enough blocks are left."""
    errors = []
    blocks = energies
    while len(blocks) >= FEWEST_BLOCKS:
        errors.append(blocks.std(ddof=1) / len(blocks) ** 0.5)
        blocks = blocks[: len(blocks) // 2 * 2].reshape(-1, 2).mean(1)
    return float(energies.mean()), float(max(errors))


def converge(psi, ham, seconds):
    hamiltonian, trial = nosd.to_ipie(psi, ham, active_only=True)
    options = {"timestep": TIMESTEP, "num_steps_per_block": STEPS, "num_blocks": SAMPLING}
    options |= {"stabilize_freq": STEPS, "walkers": trial.restricted_walkers(WALKERS)}
    afqmc = build(hamiltonian, trial, **options)
    start = time.monotonic()
    energies = block_energies(afqmc)[1 + SETTLING :]
    while mean_and_error(energies)[1] > TARGET_ERROR and time.monotonic() - start < seconds:
        energies = np.append(energies, block_energies(afqmc)[2:])
    energy, error = mean_and_error(energies)
    row = {"n_dets": trial.num_dets, "trial": trial.energy, "energy": energy, "error": error}
    return row | {"seconds": round(time.monotonic() - start)}


def trials(ham):
    psi = nosd.solve(ham, steps=80).state
    for size in SIZES:
        yield str(size), nosd.compact(psi, ham, max_dets=size).state
    broken = next((x.determinant for x in ham.survey.arrangements), None)
    for name, x in {"UHF": broken, "RHF": ham.reference}.items():
        if x is not None:  # at equilibrium, the UHF solution is the RHF one
            yield name, nosd.SlaterSum(torch.ones(1), [u[None] for u in x.occupied])


def plot():
    references = {bohr: near_exact(bohr) for bohr in SYSTEMS}
    save(RESULTS, "afqmc_references", references)
    figure, row = panels(len(SYSTEMS))
    for axes, bohr in zip(row, SYSTEMS, strict=True):
        exact = references[bohr]
        data = stored(f"afqmc_{bohr}")
        for label in ("RHF", "UHF", "nosd_torch"):
            rows = [
                x for name, x in data.items() if label == ("nosd_torch" if name.isdigit() else name)
            ]
            sizes, energies, errors = (
                np.array([x[k] for x in rows]) for k in ("n_dets", "energy", "error")
            )
            axes.errorbar(
                sizes,
                1e3 * (energies - exact),
                1e3 * errors,
                fmt="o-",
                capsize=3,
                label=label if rows else None,
            )
        axes.axhspan(
            -1e3 * CHEMICAL_ACCURACY,
            1e3 * CHEMICAL_ACCURACY,
            color="0.88",
            zorder=0,
            label="chemical accuracy",
        )
        axes.set(
            title=f"N₂ at {bohr} bohr",
            xscale="log",
            xlabel="Determinants in the trial wavefunction",
            ylabel="AFQMC minus near-exact (mHa)",
        )
        axes.legend()
    figure.savefig(RESULTS / "afqmc.png", dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=["speed", "plot", *SYSTEMS])
    parser.add_argument("--seconds", type=float, default=3600, help="for each trial")
    args = parser.parse_args()
    if args.what in SYSTEMS:
        ham = system(args.what)
        data = {}
        for name, psi in trials(ham):
            data[name] = converge(psi, ham, args.seconds)
            print(name, data[name], flush=True)
            save(RESULTS, f"afqmc_{args.what}", data)
    elif args.what == "speed":
        save(RESULTS, "afqmc_speed", speed())
    else:
        plot()
