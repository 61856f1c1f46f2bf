"""Two minutes on a large system: does the run end on time, and does its error bar hold?

    python -m experiments.large --fe2s2 PATH --cr2 PATH --trail-basis PATH ...

Each run has `accuracy=1e-3` and `max_time=120`, and no other option. A system that needs a file is
measured only if its path is given. The systems without a file all run unless --systems lists some
or none. Runs that are not repeated keep their results.

docs/performance.md says where the FCIDUMP files are. The Fe atom and ScO have the pseudopotentials
and the double-zeta basis of Trail and Needs, from the GitHub repository ankit76/afqmc_cisd_data.
Ozone and benzene have frozen cores. Benzene's geometry is that of Eriksen et al. (2020), in
januseriksen/SI-benzene-paper, and any geometry of ozone near equilibrium will do.
"""

import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from pyscf import ao2mo, gto, lo, scf

import nosd_torch as nosd
from experiments import dmrg, hard
from experiments.common import benchmark_parser, in_own_process, peak_gib, save, stored, with_run
from experiments.systems import (
    ANDERSON_BOUND,
    MN_SALEN,
    PENTACENE,
    PUBLISHED,
    RESULTS,
    hamiltonian,
    mean_field,
)

MAX_TIME = 120
ACCURACY = 1e-3
CHAINS = {"H16": (16, 1.6), "H18": (18, 2.0)}  # the atoms, and their spacing in angstrom
CHAIN_SWEEPS = [(m, 1e-5, 1e-9) for m in (50, 50, 100, 100, 200, 200)] + [(200, 0, 1e-10)] * 2


class Case(NamedTuple):
    """A system, with its near-exact energy and that energy's own uncertainty if they are known."""

    title: str
    build: Callable  # makes the Hamiltonian, from the file's path if it needs one
    reference: tuple[float, float] | None = None
    file: str | None = None  # the name of the flag that gives the path


def from_fcidump(name, reference=None):
    return Case(hard.SYSTEMS[name].title, nosd.Hamiltonian.from_fcidump, reference, name)


def hubbard(side, u, electrons, exact=None):
    build = partial(nosd.Hamiltonian.hubbard, (side, side), u, n_electrons=electrons)
    title = f"Hubbard {side} × {side}, U = {u}, {electrons}e"
    return Case(title, build, None if exact is None else (exact, 0.0))


def in_trail_basis(atoms, spin, basis_path):
    with tempfile.TemporaryDirectory() as folder:
        geometry = Path(folder, "atoms.xyz")
        geometry.write_text(f"{len(atoms.splitlines())}\n\n{atoms}\n")
        return nosd.Hamiltonian.from_xyz(geometry, basis_path, spin=spin)


def chain_atoms(name):
    count, spacing = CHAINS[name]
    return "; ".join(f"H 0 0 {spacing * k}" for k in range(count))


def hydrogen_chain(name, exact):
    count, spacing = CHAINS[name]
    return Case(
        f"Chain of {count} H atoms, {spacing} Å, STO-6G",
        lambda: nosd.Hamiltonian.from_pyscf(mean_field(chain_atoms(name), "sto-6g")),
        (exact, 1e-6),
    )


def hydrogen_chain_by_dmrg(name):
    """In Löwdin's orbitals, a chain's energy converges to a microhartree."""
    mol = gto.M(atom=chain_atoms(name), basis="sto-6g", verbose=0)
    orbitals = lo.orth_ao(mol, "lowdin")
    h = orbitals.T @ scf.hf.get_hcore(mol) @ orbitals
    eri = ao2mo.restore(8, ao2mo.full(mol, orbitals), mol.nao)
    problem = dmrg.Problem(mol.nao, mol.nelectron, 0, mol.energy_nuc(), h, eri, [0] * mol.nao)
    return list(dmrg.sweeps(problem, CHAIN_SWEEPS))[-1][0]


frozen_core = partial(nosd.Hamiltonian.from_xyz, basis="cc-pvdz", frozen="auto")

SYSTEMS = {
    "cr2": from_fcidump("cr2"),
    "fe2s2": from_fcidump("fe2s2", (hard.SYSTEMS["fe2s2"].reference, 0.0)),
    "mn_salen": from_fcidump("mn_salen", MN_SALEN),
    "N2-3.6": Case("N₂ at 3.6 bohr", partial(hamiltonian, "N2-3.6"), (PUBLISHED["N2-3.6"], 0.0)),
    "pentacene": from_fcidump("pentacene", PENTACENE),
    # This reference is an upper bound, which we take to be converged to 0.1 mHa.
    "impurity": from_fcidump("impurity", (ANDERSON_BOUND, 1e-4)),
    # The energies are those of `hydrogen_chain_by_dmrg`, which --check-chain prints.
    "H16": hydrogen_chain("H16", -7.948422),
    "H18": hydrogen_chain("H18", -8.625063),
    # The energies of the 4 by 4 lattice are the usual ones from exact diagonalisation.
    "hubbard-16": hubbard(4, 4, 16, -13.621855),
    "hubbard-16-u8": hubbard(4, 8, 16, -8.468875),
    "hubbard-14": hubbard(4, 4, 14, -15.74459),
    "hubbard-14-u8": hubbard(4, 8, 14, -11.86884),
    "hubbard-10-u8": hubbard(4, 8, 10, -17.510367),
    "hubbard-36": hubbard(6, 4, 36),
    # Heat-bath CI by Williams et al. (2020), and the benchmark of Eriksen et al. (2020).
    "Fe": Case(
        "Fe atom", partial(in_trail_basis, "Fe 0 0 0", 4), (-123.51812, 1e-4), "trail_basis"
    ),
    "ScO": Case(
        "ScO", partial(in_trail_basis, "Sc 0 0 0\nO 0 0 1.668", 1), (-62.42004, 1e-4), "trail_basis"
    ),
    "ozone": Case("Ozone, cc-pVDZ", frozen_core, None, "ozone"),
    "benzene": Case("Benzene, cc-pVDZ", frozen_core, (-231.5848, 1e-3), "benzene"),
}
BLIND = ["pentacene", "impurity", "H16", "hubbard-16", "hubbard-16-u8", "hubbard-10-u8"]
"""Strongly correlated systems that shaped the error bar's rules, but none of its weights."""

UNSEEN = ["H18", "hubbard-14", "hubbard-14-u8"]
"""Strongly correlated systems that shaped neither."""


def measure(name, path, seed):
    case = SYSTEMS[name]
    warm_up = nosd.Hamiltonian.from_pyscf(mean_field("H2O", "6-31g"))
    nosd.solve(warm_up, 4, steps=1, symmetry="auto,spin", accuracy=1.0)
    ham = case.build(path) if case.file else case.build()
    begun = time.monotonic()
    with warnings.catch_warnings(action="ignore", category=nosd.NosdWarning):
        result = nosd.solve(ham, accuracy=ACCURACY, max_time=MAX_TIME, seed=seed)
    return {
        "seed": seed,
        "seconds": round(time.monotonic() - begun, 1),
        "time_spent": {key: round(value, 1) for key, value in result.time_spent.items()},
        "sector": result.sector,
        "choices": result.choices,
        "stopped_by": result.stopped_by,
        "n_dets": result.state.n_dets,
        "energy": result.energy,
        "estimate": result.estimate,
        "uncertainty": result.uncertainty,
        "points": result.points[0],
        "peak_gib": round(peak_gib(), 2),
    }


def main():
    parser = benchmark_parser(__doc__, [name for name, case in SYSTEMS.items() if not case.file])
    for file in dict.fromkeys(case.file for case in SYSTEMS.values() if case.file):
        parser.add_argument("--" + file.replace("_", "-"), metavar="PATH")
    parser.add_argument(
        "--check-chain", action="store_true", help="print DMRG's energies of the chains"
    )
    args = parser.parse_args()
    if args.check_chain:
        print({name: hydrogen_chain_by_dmrg(name) for name in CHAINS})
        return
    for name, case in SYSTEMS.items():
        path = vars(args).get(case.file)
        for seed in args.seeds if path or name in args.systems else []:
            run = in_own_process(measure, name, path, seed)
            print(name, run, flush=True)
            data = stored("large")
            save(RESULTS, "large", data | {name: with_run(data.get(name, []), run)})


if __name__ == "__main__":
    main()
