"""The larger projections at equal time, on a quiet machine: python -m experiments.projections"""

import nosd_torch as nosd
from experiments.common import point, save
from experiments.systems import RESULTS, mean_field, reference

SECONDS = 25
HUBBARD_EXACT = -13.621855  # 4 x 4, U = 4, 16 electrons
MOLECULE_CASES = {"auto": 32, "auto,axial": 16, "auto,spin": 12}
LATTICE_CASES = {"flip,conjugation": 64, "auto": 8, "auto,spin": 3}

systems = {
    name: (nosd.Hamiltonian.from_pyscf(mean_field(name)), reference(name)[0], MOLECULE_CASES)
    for name in ("N2-4.2", "C2")
}
systems["Hubbard"] = nosd.Hamiltonian.hubbard((4, 4), 4.0), HUBBARD_EXACT, LATTICE_CASES
data = {}
for name, (ham, exact, cases) in systems.items():
    for symmetry, n_dets in cases.items():
        result = nosd.solve(ham, n_dets, symmetry=symmetry, max_time=SECONDS)
        data[f"{name} {symmetry}"] = row = point(result) | {
            "error_mha": 1e3 * (result.energy - exact)
        }
        print(name, symmetry, row, flush=True)
save(RESULTS, "projections", data)
