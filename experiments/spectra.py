"""Excitation energies, a spin ladder and geometries, each beside a near-exact reference.

    python -m experiments.spectra water XYZ          or another molecule of QUEST
    python -m experiments.spectra ladder FCIDUMP     the [2Fe-2S] cluster
    python -m experiments.spectra dmrg FCIDUMP       its ladder by block2
    python -m experiments.spectra relax N2           or H2O

docs/spectra.md says where the files are. Each result has its own file.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from pyscf import cc, scf
from pyscf.data.nist import HARTREE2EV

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
    return "ladder", nosd.spectrum(ham, spin_ladder=True, max_time=seconds, progress=True).summary()


def ladder_by_dmrg(path):
    """For each spin, the seconds and the energy after each sweep."""
    curves = []
    for spin in LADDER_SPINS:
        begun = time.monotonic()
        sweeps = dmrg.sweeps(dmrg.as_given(path)._replace(spin=2 * spin), hard.CLUSTER[:12])
        curves.append([(time.monotonic() - begun, energy) for energy, _ in sweeps])
    return "ladder_by_dmrg", {"curves": curves}


def relaxed(name, seconds):
    """With frozen cores in 6-31G."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "atoms.xyz")
        path.write_text(GEOMETRIES[name])
        found = nosd.relax(path, "6-31g", frozen="auto", frequencies=True, progress=True)
    return f"relaxed_{name}", found


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", choices=[*QUEST, "ladder", "dmrg", "relax"])
    parser.add_argument("argument")
    parser.add_argument("--seconds", type=float, default=1500, help="the time limit")
    args = parser.parse_args()
    if args.what in QUEST:
        name, data = quest(args.what, args.argument, args.seconds)
    elif args.what == "ladder":
        name, data = ladder(args.argument, args.seconds)
    elif args.what == "dmrg":
        name, data = ladder_by_dmrg(args.argument)
    else:
        name, data = relaxed(args.argument, args.seconds)
    print(name, data)
    save(FOLDER, name, data)


if __name__ == "__main__":
    main()
