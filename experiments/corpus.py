"""Runs with known answers, on which `experiments.error_model` fits and tests the error bar.

    python -m experiments.corpus --fe2s2 PATH --trail-basis PATH ...

Each run has no option but its rules for stopping. A system that needs a file is measured only if
its path is given. The others all run unless --systems lists some or none. Runs that are not
repeated keep their results. A run is stored as its points, and as the size and energy of its final
state. Energies are in mHa, and counted from the reference.

docs/performance.md says where the FCIDUMP files are. The Fe atom and ScO have the pseudopotentials
and the double-zeta basis of Trail and Needs, from the GitHub repository ankit76/afqmc_cisd_data.
Benzene's geometry is that of Eriksen et al. (2020), in januseriksen/SI-benzene-paper.
"""

import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pyscf import ao2mo, fci, gto, lo, mcscf, scf

import nosd_torch as nosd
from experiments import dmrg, hard
from experiments.common import benchmark_parser, save, stored, with_run
from experiments.systems import (
    ANDERSON_BOUND,
    FROZEN,
    MN_SALEN,
    PENTACENE,
    PUBLISHED,
    RESULTS,
    hamiltonian,
    mean_field,
    reference,
)

LARGE = {"accuracy": 1e-3, "max_time": 120}
SMALL = {"accuracy": 1e-5, "steps": 110}
CHAIN_SWEEPS = [(m, 1e-5, 1e-9) for m in (50, 50, 100, 100, 200, 200)] + [(200, 0, 1e-10)] * 2
PRISM = "H 0 0 0; H 2.3 0 0; H 1.1 2.05 0.1; H 0.2 0.1 2.4; H 2.4 0.2 2.5; H 1.2 2.1 2.3"


class Case(NamedTuple):
    """A system. Cases of one `series` differ in spin or geometry, so that one may subtract them."""

    family: str
    build: Callable  # makes the Hamiltonian, from the file's path if it needs one
    exact: tuple[float, float] | Callable  # the energy and its uncertainty, or that of a result
    options: dict = LARGE
    file: str | None = None  # the name of the flag that gives the path
    series: str | None = None


def full_ci(result):
    """PySCF's lowest energy of the result's spin."""
    ham = result.hamiltonian
    h, eri = ham.integrals.one_body[0].numpy(), ham.integrals.two_body.block(0, 0).numpy()
    spin = abs(ham.n_electrons[0] - ham.n_electrons[1]) / 2
    if ham.molecule is not None:  # Davidson's method is slow for broken bonds in canonical orbitals
        mol, active = ham.molecule.build(), ham.molecule.orbitals.active
        local = active.T @ mol.intor("int1e_ovlp") @ lo.orth_ao(mol, "lowdin")
        h, eri = local.T @ h @ local, ao2mo.full(eri, local)
    solver = fci.addons.fix_spin(fci.direct_spin1.FCI(), shift=0.02, ss=spin * (spin + 1))
    solver.set(conv_tol=1e-10, max_cycle=500, max_space=30)
    energy, _ = solver.kernel(h, eri, len(h), ham.n_electrons, ecore=ham.integrals.core)
    if not solver.converged:
        raise RuntimeError("Full CI has not converged.")
    return energy, 1e-8


def exact_casscf(result):
    """PySCF's CASSCF from the result's orbitals, so that their error counts too."""
    ham = result.hamiltonian
    space = ham.molecule.orbitals
    mol = ham.molecule.build().set(symmetry=False, verbose=0).build()
    solver = mcscf.CASSCF(scf.RHF(mol), ham.n_orbitals, ham.n_electrons).set(conv_tol=1e-8)
    spin = abs(ham.n_electrons[0] - ham.n_electrons[1]) / 2
    solver.fix_spin_(ss=spin * (spin + 1))
    return solver.kernel(np.hstack([space.core, space.active, space.external]))[0], 1e-8


def chain(count, spacing):
    return "; ".join(f"H 0 0 {spacing * k}" for k in range(count))


def chain_by_dmrg(count, spacing):
    """In Löwdin's orbitals, a chain's energy converges to a microhartree."""
    mol = gto.M(atom=chain(count, spacing), basis="sto-6g", verbose=0)
    orbitals = lo.orth_ao(mol, "lowdin")
    h = orbitals.T @ scf.hf.get_hcore(mol) @ orbitals
    eri = ao2mo.restore(8, ao2mo.full(mol, orbitals), mol.nao)
    problem = dmrg.Problem(mol.nao, mol.nelectron, 0, mol.energy_nuc(), h, eri, [0] * mol.nao)
    return list(dmrg.sweeps(problem, CHAIN_SWEEPS))[-1][0]


def from_atoms(atoms, basis, spin=0, **options):
    with tempfile.TemporaryDirectory() as folder:
        geometry, lines = Path(folder, "atoms.xyz"), atoms.split("; ")
        geometry.write_text("\n".join([str(len(lines)), "", *lines, ""]))
        return nosd.Hamiltonian.from_xyz(geometry, basis, spin=spin, **options)


def molecule(family, name, series=None):
    return Case(family, partial(hamiltonian, name), reference(name), series=series)


def hydrogen(atoms, spin=0, series=None):
    return Case(
        "broken bonds", partial(from_atoms, atoms, "sto-3g", spin), full_ci, SMALL, series=series
    )


def long_chain(count, spacing, exact):
    """`exact` is what `chain_by_dmrg` gives."""
    return Case("broken bonds", partial(from_atoms, chain(count, spacing), "sto-6g"), (exact, 1e-6))


def hubbard(shape, u, electrons, exact=None, **options):
    build = partial(nosd.Hamiltonian.hubbard, shape, u, n_electrons=electrons, **options)
    return Case("lattices", build, *(((exact, 0.0), LARGE) if exact else (full_ci, SMALL)))


def from_file(family, name, exact, options=LARGE, series=None):
    return Case(family, nosd.Hamiltonian.from_fcidump, exact, options, name, series)


def casscf(atoms, active, spin=0, series=None):
    def build():
        return nosd.Hamiltonian.from_pyscf(mean_field(atoms, "6-31g", spin), active=active)

    options = {"casscf": True, "accuracy": 1e-5, "steps": 70}
    return Case("CASSCF", build, exact_casscf, options, series=series)


SYSTEMS = {
    **{name: molecule("molecules", name) for name in FROZEN if name != "N2/tz"},
    "C2": molecule("molecules", "C2"),
    **{name: molecule("molecules", name, name) for name in ("H2O", "N2")},
    # Heat-bath CI by Williams et al. (2020), and the benchmark of Eriksen et al. (2020).
    "Fe": Case(
        "molecules", partial(from_atoms, "Fe 0 0 0", spin=4), (-123.51812, 1e-4), file="trail_basis"
    ),
    "ScO": Case(
        "molecules",
        partial(from_atoms, "Sc 0 0 0; O 0 0 1.668", spin=1),
        (-62.42004, 1e-4),
        file="trail_basis",
    ),
    "benzene": Case(
        "molecules",
        partial(nosd.Hamiltonian.from_xyz, basis="cc-pvdz", frozen="auto"),
        (-231.5848, 1e-3),
        file="benzene",
    ),
    "pentacene": from_file("molecules", "pentacene", PENTACENE),
    **{x: molecule("broken bonds", x, x.partition("-")[0]) for x in PUBLISHED if "-" in x},
    "prism": hydrogen(PRISM, series="prism"),
    "prism-triplet": hydrogen(PRISM, 2, "prism"),
    **{f"H8-{r}": hydrogen(chain(8, r), series="H8") for r in (1.2, 2.0, 2.8)},
    "H8-2.0-triplet": hydrogen(chain(8, 2.0), 2, "H8"),
    **{f"H10-{r}": hydrogen(chain(10, r), series="H10") for r in (1.6, 2.8)},
    "H10-1.6-triplet": hydrogen(chain(10, 1.6), 2, "H10"),
    "H16": long_chain(16, 1.6, -7.948422),
    "H18": long_chain(18, 2.0, -8.625063),
    "fe2s2": from_file(
        "clusters",
        "fe2s2",
        (hard.SYSTEMS["fe2s2"].reference, 1e-5),
        {"accuracy": 1e-4, "steps": 160},
    ),
    # The references are by extrapolated DMRG: Zhai et al., J. Phys. Chem. A (2023).
    **{
        name: from_file("clusters", name, exact, {"accuracy": 5e-4, "steps": 170}, "dimers")
        for name, exact in (("dimer_hc", (-4733.93989, 1e-4)), ("dimer_hfe", (-4733.86531, 1e-4)))
    },
    "mn_salen": from_file("clusters", "mn_salen", MN_SALEN),
    # This reference is an upper bound, which we take to be converged to 0.1 mHa.
    "impurity": from_file("lattices", "impurity", (ANDERSON_BOUND, 1e-4)),
    # The energies of the 4 by 4 lattice are the usual ones from exact diagonalisation.
    "hubbard-16": hubbard((4, 4), 4, 16, -13.621855),
    "hubbard-16-u8": hubbard((4, 4), 8, 16, -8.468875),
    "hubbard-14": hubbard((4, 4), 4, 14, -15.74459),
    "hubbard-14-u8": hubbard((4, 4), 8, 14, -11.86884),
    "hubbard-10-u8": hubbard((4, 4), 8, 10, -17.510367),
    "hubbard-chain": hubbard(10, 6, 8, periodic=False),
    "hubbard-ladder": hubbard((4, 2), 8, 8, periodic=False),
    **{
        f"N2-{r}-casscf": casscf(f"N 0 0 0; N 0 0 {r}", (10, 8), series="N2 CASSCF")
        for r in (1.1, 1.6)
    },
    "C2-casscf": casscf("C 0 0 0; C 0 0 1.25", (8, 8)),
    "H2O-casscf": casscf("O 0 0 0; H 0 1.1 0.85; H 0 -1.1 0.85", (8, 8)),
    "CN-casscf": casscf("C 0 0 0; N 0 0 1.2", (9, 8), 1),
    "CO-casscf": casscf("C 0 0 0; O 0 0 1.5", (10, 10)),
    "O2-casscf": casscf("O 0 0 0; O 0 0 1.3", (8, 10), 2),
}


def measure(case, path, seed):
    ham = case.build(path) if case.file else case.build()
    with warnings.catch_warnings(action="ignore", category=nosd.NosdWarning):
        result = nosd.solve(ham, seed=seed, **case.options)
    exact, allowance = case.exact(result) if callable(case.exact) else case.exact

    def in_mha(value):
        return float(f"{1e3 * value:.5g}")

    return {
        "seed": seed,
        "allowance": in_mha(allowance),  # the reference's own uncertainty
        "points": [
            [
                x.n_dets,
                in_mha(x.energy - exact),
                in_mha(x.second_order),
                round(x.unpaired, 2),
                in_mha(x.noise),
            ]
            for x in result.points[0]
        ],
        "final": [result.state.n_dets, in_mha(result.energy - exact)],
    }


def main():
    parser = benchmark_parser(__doc__, [name for name, case in SYSTEMS.items() if not case.file])
    for file in dict.fromkeys(case.file for case in SYSTEMS.values() if case.file):
        parser.add_argument("--" + file.replace("_", "-"), metavar="PATH")
    args = parser.parse_args()
    for name, case in SYSTEMS.items():
        path = vars(args).get(case.file)
        for seed in args.seeds if path or name in args.systems else []:
            run = measure(case, path, seed)
            print(name, run, flush=True)
            data = stored("corpus")
            save(RESULTS, "corpus", data | {name: with_run(data.get(name, []), run)})


if __name__ == "__main__":
    main()
