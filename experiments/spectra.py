"""Excitation energies, a spin ladder and geometries, each beside a near-exact reference.

    python -m experiments.spectra water XYZ          or another molecule of QUEST
    python -m experiments.spectra ladder FCIDUMP     the [2Fe-2S] cluster
    python -m experiments.spectra dmrg FCIDUMP       the ladder of [2Fe-2S] by block2
    python -m experiments.spectra relax N2           or H2O
    python -m experiments.spectra exact N2           its minimum by full CI
    python -m experiments.spectra forces 0           their cost and error, for root 0 or 1 of water

docs/spectra.md says where the files are. Each result has its own file.
"""

import argparse
import tempfile
import time
from functools import cache
from itertools import combinations
from pathlib import Path

import numpy as np
from pyscf import cc, gto, mcscf, scf
from pyscf.data.elements import MASSES
from pyscf.data.nist import AMU2AU, BOHR, HARTREE2EV, HARTREE2WAVENUMBER
from scipy.linalg import eigvalsh, null_space

import nosd_torch as nosd
from experiments import dmrg, hard
from experiments.common import save, stored
from experiments.systems import RESULTS

FOLDER = RESULTS / "spectra"
# In eV, for aug-cc-pVDZ with frozen cores: the QUEST database of Loos and co-workers, CC BY-SA 4.0.
QUEST = {
    "water": {"¹B₁": 7.533, "¹A₂": 9.318, "¹A₁": 9.941, "³B₁": 7.143, "³A₂": 9.144, "³A₁": 9.486},
    "hydrogen_sulfide": {"¹B₁": 6.103, "¹A₂": 6.286, "³B₁": 5.751, "³A₂": 5.902},
    "ammonia": {"¹A₁": 6.483, "¹E": 8.082, "³A₁": 6.193},
    "dinitrogen": {
        "¹Πg": 9.411, "¹Σu⁻": 10.054, "¹Δu": 10.429, "³Σu⁺": 7.696, "³Πg": 8.049, "³Δu": 8.962,
    },
    "nitroxyl": {"¹A″": 1.770, "¹A′": 4.397, "³A″": 0.87},
    "formaldehyde": {"¹A₂": 3.999, "¹B₂": 7.107, "³A₂": 3.584, "³A₁": 6.096},
}  # fmt: skip
GEOMETRIES = {
    "N2": "2\n\nN 0 0 0\nN 0 0 1.1\n",
    "H2O": "3\n\nO 0 0 0.117\nH 0 0.757 -0.469\nH 0 -0.757 -0.469\n",
}
# The curvature is taken here, so these must be within 1e-4 angstrom of the minima that come out.
EXACT_STARTS = {"N2": [1.1347], "H2O": [0.9773, 0.9773, 1.902]}
STEP = 0.005  # angstrom or radian
LADDER_SPINS = range(6)


def measured(name):
    return stored(f"spectra/{name}")


def eom_ccsd(mol, frozen, counts):
    """The lowest singlets and triplets in eV, a degenerate level once."""
    solver = cc.CCSD(scf.RHF(mol).run(), frozen=frozen).run()
    levels = []
    for method, count in zip(
        (solver.eomee_ccsd_singlet, solver.eomee_ccsd_triplet), counts, strict=True
    ):
        energies = np.sort(method(nroots=2 * count + 1)[0]) * HARTREE2EV
        levels.append(energies[np.diff(energies, prepend=0) > 1e-3][:count].tolist())
    return levels


def quest(name, path, seconds):
    ham = nosd.Hamiltonian.from_xyz(path, "aug-cc-pvdz", frozen="auto")
    counts = [sum(term[0] == spin for term in QUEST[name]) for spin in "¹³"]
    found = nosd.spectrum(
        ham, singlets=counts[0], triplets=counts[1], max_time=seconds, progress=True
    )
    data = found.summary() | {"points": [x.result.points[0] for x in found.states]}
    save(FOLDER, name, data)
    frozen = ham.molecule.core_coeff.shape[1]
    return name, data | {"eom_ccsd": eom_ccsd(ham.molecule.build(), frozen, counts)}


def ladder(path, seconds):
    ham = nosd.Hamiltonian.from_fcidump(path)
    found = nosd.spectrum(ham, spin_ladder=True, max_time=seconds, progress=True)
    return found.summary() | {"max_time": seconds}


def ladder_by_dmrg(path):
    """For each spin, the seconds and the energy after each sweep."""
    curves = []
    for spin in LADDER_SPINS:
        begun = time.monotonic()
        sweeps = dmrg.sweeps(dmrg.as_given(path)._replace(spin=2 * spin), hard.CLUSTER[:12])
        curves.append([(time.monotonic() - begun, energy) for energy, _ in sweeps])
    return "ladder_by_dmrg", {"curves": curves}


def exact_minimum(name):
    """Bond lengths in angstrom and frequencies in 1/cm, by finite differences of PySCF's full CI.

    The coordinates are the bond of N2, and the two bonds and the angle of water.
    """
    lines = GEOMETRIES[name].splitlines()[2:]
    symbols = [line.split()[0] for line in lines]

    def positions(q):
        arms = [(0, 0, q[0])]
        if len(q) == 3:
            arms.append((0, q[1] * np.sin(q[2]), q[1] * np.cos(q[2])))
        return np.array([(0, 0, 0), *arms])

    @cache
    def energy(q):
        atoms = list(zip(symbols, positions(q), strict=True))
        mf = scf.RHF(gto.M(atom=atoms, basis="6-31g", symmetry=len(q) == 1, verbose=0))
        mf.run(conv_tol=1e-12)
        core = sum(symbol != "H" for symbol in symbols)
        return mcscf.CASCI(mf, mf.mol.nao - core, mf.mol.nelectron - 2 * core).kernel()[0]

    start = np.array(EXACT_STARTS[name])
    moves = STEP * np.eye(len(start))

    def at(move):
        return energy(tuple(start + move))

    gradient = np.array([at(x) - at(-x) for x in moves]) / (2 * STEP)
    own = np.array([at(x) + at(-x) - 2 * at(0 * x) for x in moves])
    hessian = np.diag(own)
    for i, j in combinations(range(len(start)), 2):
        both = at(moves[i] + moves[j]) + at(-moves[i] - moves[j]) - 2 * at(0 * start)
        hessian[i, j] = hessian[j, i] = (both - own[i] - own[j]) / 2
    hessian /= STEP**2
    minimum = start - np.linalg.solve(hessian, gradient)
    # Wilson's GF method, with the inverse of G from the motions that leave no momentum.
    masses = np.repeat([MASSES[gto.charge(x)] for x in symbols], 3) ** 0.5
    here = positions(minimum)
    rigid = [np.tile(x, len(here)) for x in np.eye(3)] + [
        np.cross(x, here).ravel() for x in np.eye(3)
    ]
    internal = null_space(np.array(rigid) * masses, rcond=1e-8)
    motions = np.array([(positions(minimum + x / 100) - here).ravel() for x in moves]) * 100 / STEP
    inertia = (motions * masses @ internal) @ (motions * masses @ internal).T
    squares = eigvalsh(hessian, inertia) * BOHR**2 / AMU2AU
    return {
        "coordinates": minimum.tolist(),
        "frequencies": (squares**0.5 * HARTREE2WAVENUMBER).tolist(),
    }


def relaxed(name):
    """With frozen cores in 6-31G."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "atoms.xyz")
        path.write_text(GEOMETRIES[name])
        found = nosd.relax(path, "6-31g", frozen="auto", frequencies=True, progress=True)
    return f"relaxed_{name}", found


def force_cost(root):
    """Water's forces after its oxygen has moved by 0.01 angstrom, beside finite differences."""
    from ase import Atoms, units

    rows = [line.split() for line in GEOMETRIES["H2O"].splitlines()[2:]]
    atoms = Atoms([x[0] for x in rows], np.array([x[1:] for x in rows], dtype=float))
    basis = "6-31g" if root else "cc-pvdz"
    atoms.calc = nosd.Calculator(
        basis, frozen="auto", root=root, n_dets=6, steps=100, symmetry="auto"
    )
    start = atoms.positions[0, 2]

    def energy_at(angstrom):
        atoms.positions[0, 2] = start + angstrom
        return atoms.get_potential_energy()

    energy_at(0)
    begun = time.monotonic()
    energy_at(0.01)
    seconds, force = time.monotonic() - begun, atoms.get_forces()[0, 2]
    slope = (energy_at(0.0105) - energy_at(0.0095)) / 1e-3
    error = float(force + slope) * units.Bohr / units.Hartree
    return f"forces_{root}", {"basis": basis, "seconds": seconds, "error": error}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", choices=[*QUEST, "ladder", "dmrg", "relax", "exact", "forces"])
    parser.add_argument("argument")
    parser.add_argument("--seconds", type=float, default=1500, help="the time limit")
    args = parser.parse_args()
    if args.what in QUEST:
        name, data = quest(args.what, args.argument, args.seconds)
    elif args.what == "ladder":
        name, data = "ladder", ladder(args.argument, args.seconds)
    elif args.what == "dmrg":
        name, data = ladder_by_dmrg(args.argument)
    elif args.what == "forces":
        name, data = force_cost(int(args.argument))
    elif args.what == "exact":
        name, data = f"exact_{args.argument}", exact_minimum(args.argument)
    else:
        name, data = relaxed(args.argument)
    print(name, data)
    save(FOLDER, name, data)


if __name__ == "__main__":
    main()
