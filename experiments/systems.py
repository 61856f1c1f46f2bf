"""The molecules of the experiments, and their near-exact cc-pVDZ energies with all electrons."""

import json
from functools import cache
from pathlib import Path

from pyscf import cc, gto, scf

import nosd_torch as nosd

RESULTS = Path(__file__).parent / "results"
CHEMICAL_ACCURACY = 1.594e-3
BOHR = 0.52917721092


def nitrogen(bohr):
    return f"N 0 0 0; N 0 0 {bohr * BOHR}"


# In angstrom. H2O, C2 and N2 have the geometries of their published energies. The others have
# experimental bond lengths; BN is in its lowest singlet state.
GEOMETRIES = {
    "LiH": "Li 0 0 0; H 0 0 1.5949",
    "BH3": f"B 0 0 0; H 0 0 1.19; H 0 {1.19 * 0.75**0.5} -0.595; H 0 {-1.19 * 0.75**0.5} -0.595",
    "H2O": f"O 0 0 {-0.009 * BOHR}; "
    + "; ".join(f"H 0 {y * BOHR} {-1.058898 * BOHR}" for y in (1.515263, -1.515263)),
    "LiF": "Li 0 0 0; F 0 0 1.5639",
    "BeO": "Be 0 0 0; O 0 0 1.3309",
    "BN": "B 0 0 0; N 0 0 1.275",
    "C2": "C 0 0 0; C 0 0 1.24253",
    "N2": nitrogen(2.118),
    "LiCl": "Li 0 0 0; Cl 0 0 2.0207",
    "Kr": "Kr 0 0 0",
    "O2": "O 0 0 0; O 0 0 1.2075",
    **{f"N2-{r}": nitrogen(r) for r in (3.0, 3.6, 4.2)},
    "H2O-2Re": f"O 0 0 {-0.018 * BOHR}; "
    + "; ".join(f"H 0 {y * BOHR} {-2.117796 * BOHR}" for y in (3.030526, -3.030526)),
}

_HEAT_WATER = "O 0 0 0; H 0.95623 0 0; H -0.2353792 0.9268077 0"
# Frozen cores: geometry in angstrom, basis, n_up - n_down, the near-exact energy and its error.
# The HEAT set's, from the repository ankit76/afqmc_cisd_data: CCSDTQP, and AFQMC for cc-pVTZ.
FROZEN = {
    "H2O/fc": (_HEAT_WATER, "cc-pvdz", 0, -76.241649, 1e-4),
    "N2/fc": ("N 0 0 0; N 0 0 1.09809", "cc-pvdz", 0, -109.277012, 1e-4),
    "F2/fc": ("F 0 0 0; F 0 0 1.41112", "cc-pvdz", 0, -199.099328, 1e-4),
    "O2/fc": ("O 0 0 0; O 0 0 1.20465", "cc-pvdz", 2, -149.987773, 1e-4),
    "CN/fc": ("C 0 0 0; N 0 0 1.16739", "cc-pvdz", 1, -92.492760, 1e-4),
    "OH/fc": ("O 0 0 0; H 0 0 0.96798", "cc-pvdz", 1, -75.559689, 1e-4),
    "C2H2/fc": (
        "C 0 0 .601855; C 0 0 -.601855; H 0 0 1.663915; H 0 0 -1.663915",
        "cc-pvdz",
        0,
        -77.110678,
        1e-4,
    ),
    "CO2/fc": ("C 0 0 0; O 0 0 1.16013; O 0 0 -1.16013", "cc-pvdz", 0, -188.1495, 2e-4),
    "H2O/tz": (_HEAT_WATER, "cc-pvtz", 0, -76.3327, 1e-4),
    "N2/tz": ("N 0 0 0; N 0 0 1.09809", "cc-pvtz", 0, -109.3746, 3e-4),
}
MN_SALEN = -2251.7990, 5e-4  # the FCIDUMP in tests/SHCI/integrals of the repository sanshar/Dice
PENTACENE = -841.61787, 1e-3  # extrapolated heat-bath CI, from jamesETsmith/JCTC-11-5468
ANDERSON_BOUND = -62.2600537  # by block2 with bond dimension 1500, in QuantumBFS/quantum.harness

# H2O: full CI, Olsen et al. (1996). N2 at 3.0 bohr: DMRG, Chan, Kallay and Gauss (2004).
# The others: CDFCI, Wang, Li and Lu (2019).
PUBLISHED = {
    "H2O": -76.241860,
    "H2O-2Re": -75.951665,
    "C2": -75.731960,
    "N2": -109.282173,
    "N2-3.0": -109.089380,
    "N2-3.6": -108.998083,
    "N2-4.2": -108.970132,
}

# The names of the systems in figures and tables.
_SUBSCRIPTS = str.maketrans("23", "₂₃")
TITLES = {
    **{name: name.translate(_SUBSCRIPTS) for name in GEOMETRIES},
    **{name: name.translate(_SUBSCRIPTS).replace("/fc", ", frozen core") for name in FROZEN},
    **{f"N2-{r}": f"N₂ at {r} bohr" for r in (3.0, 3.6, 4.2)},
    "H2O-2Re": "H₂O at twice the bond length",
    "H2O/tz": "H₂O, cc-pVTZ",
    "N2/tz": "N₂, cc-pVTZ",
    "mn_salen": "oxo-Mn(salen)",
}


def reference(name):
    """The near-exact energy and its uncertainty: published, or from `references.py`."""
    if name in FROZEN:
        return FROZEN[name][3:]
    if name in PUBLISHED:
        return PUBLISHED[name], 0.0
    record = json.loads((RESULTS / "references.json").read_text())[name]
    return record["energy"], record["uncertainty"]


@cache
def mean_field(name, basis="cc-pvdz", spin=0):
    """Symmetry-adapted RHF or ROHF, for a name above or for a geometry."""
    mol = gto.M(atom=GEOMETRIES.get(name, name), basis=basis, spin=spin, symmetry=True, verbose=0)
    abelian = {"Dooh": "D2h", "Coov": "C2v", "SO3": "D2h"}.get(mol.groupname, mol.groupname)
    return scf.RHF(mol.build(symmetry_subgroup=abelian)).run(conv_tol=1e-10, max_cycle=200)


def hamiltonian(name):
    """The Hamiltonian for a name in `GEOMETRIES` or `FROZEN`."""
    if name in FROZEN:
        return nosd.Hamiltonian.from_pyscf(mean_field(*FROZEN[name][:3]), frozen="auto")
    return nosd.Hamiltonian.from_pyscf(mean_field(name))


def ccsd_t(mf, frozen=None):
    solver = cc.CCSD(mf, frozen=frozen).run(max_cycle=200)
    return float(solver.e_tot + solver.ccsd_t())
