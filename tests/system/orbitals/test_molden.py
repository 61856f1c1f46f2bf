"""Molden files in the conventions of several programs give the orbitals that were written."""

import gzip
import re
from functools import cache

import numpy as np
import pytest
from pyscf import gto, mcscf, scf
from pyscf.tools import molden
from scipy.special import factorial2

import nosd_torch as nosd
from nosd_torch.system.orbitals.molden import read_molden_orbitals, write_molden
from tests import systems
from tests.system.orbitals.test_selection import exact

ATOMS = "He 0 0 0; H 0.3 0.5 0.6; H -0.7 0.2 0.4"  # no symmetry hides a wrong order or sign
CARTESIAN = {2: "xx yy zz xy xz yz", 3: "xxx yyy zzz xyy xxy xxz xzz yzz yyz xyz"}


@cache
def mixed_orbitals(highest, cart):
    """A molecule, and random orthonormal orbitals that use all of its functions."""
    shells = [[k, [1.5, 0.6], [0.7, 0.5]] for k in range(highest + 1)]
    mol = gto.M(atom=ATOMS, basis={"He": shells, "H": shells[:1]}, cart=cart)
    raw = np.random.default_rng(0).normal(size=(mol.nao, 4))
    return mol, raw @ np.linalg.inv(np.linalg.cholesky(raw.T @ mol.intor("int1e_ovlp") @ raw)).T


def odd_product(word):
    return np.prod([factorial2(max(1, 2 * word.count(x) - 1)) for x in "xyz"])


def written(mol, orbitals, program):
    """The file as `program` writes it, from the definition of its convention."""
    lines = ["[Molden Format]", "[Atoms] AU"]
    for k, (symbol, position) in enumerate(mol._atom, 1):
        lines.append(f"{symbol} {k} {gto.charge(symbol)} " + " ".join(map(str, position)))
    lines += [] if mol.cart else ["[5D]", "[9G]"]
    lines.append("[GTO]")
    rows = []
    norms = mol.intor("int1e_ovlp").diagonal() ** 0.5
    for shell, start in enumerate(mol.ao_loc_nr()[:-1]):
        k, exponents = mol.bas_angular(shell), mol.bas_exp(shell)
        weights = mol.bas_ctr_coeff(shell)[:, 0]
        if k == 0:
            lines += [""] * (shell > 0) + [f"{mol.bas_atom(shell) + 1} 0"]
        if program == "orca":  # it includes the norm of one Cartesian primitive
            own = odd_product(["", "x", "xy", "xyz", "xxyz", "xxxxx"][k])
            weights = (
                weights * (2 * exponents / np.pi) ** 0.75 * np.sqrt((4 * exponents) ** k / own)
            )
        lines.append(f"{'spdfgh'[k]} 2 1.0")
        lines += [f"{a} {c}" for a, c in zip(exponents, weights, strict=True)]
        if k < 2:
            entries = [(i, 1) for i in range(2 * k + 1)]
        elif mol.cart:
            words = ["".join(sorted(word)) for word in CARTESIAN[k].split()]
            scales = {
                "psi4": [(odd_product("x" * k) / odd_product(word)) ** 0.5 for word in words],
                "turbomole": [odd_product("x" * k) ** -0.5] * len(words),
            }.get(program, [1] * len(words))
            entries = list(zip(map(sorted(words).index, words), scales, strict=True))
        else:
            order = sorted(range(-k, k + 1), key=lambda m: (abs(m), -m))
            entries = [(k + m, -1 if program == "orca" and abs(m) in (3, 4) else 1) for m in order]
        rows += [orbitals[start + i] * norms[start + i] * scale for i, scale in entries]
    lines += ["", "[MO]"]
    for occupation, column in zip([2, 1.5, 0.5, 0], np.transpose(rows), strict=True):
        lines += ["Sym= a", "Ene= 0.0", "Spin= Alpha", f"Occup= {occupation}"]
        lines += [f"{i} {x:.10e}" for i, x in enumerate(column, 1)]
    return "\n".join(lines) + "\n"


def as_molcas(text):
    """With free labels, further sections, a unit behind [GTO], and a bare number for each atom."""
    text = re.sub(r"(?m)^(\d) 0$", r"   \1", re.sub(r"(?m)^(He|H) (\d)", r" \1\2A \2", text))
    text = text.replace("[Atoms]", "[N_Atoms]\n 3\n[Atoms]")
    return text.replace("[GTO]", "[Charge] (Mulliken)\n0.0\n0.0\n0.0\n[GTO] (AU)").upper()


def check(path, mol, orbitals):
    found = read_molden_orbitals(path, "2-4", mol)
    assert found.electrons == 2
    np.testing.assert_allclose(np.hstack([found.core, found.active]), orbitals, atol=1e-7)


@pytest.mark.parametrize(
    "program, highest, cart",
    [
        ("molden", 5, False),
        ("orca", 5, False),
        ("molden", 3, True),
        ("psi4", 3, True),
        ("turbomole", 3, True),
    ],
)
def test_the_convention_of_each_program(tmp_path, program, highest, cart):
    mol, orbitals = mixed_orbitals(highest, cart)
    (tmp_path / "m").write_text(written(mol, orbitals, program))
    check(tmp_path / "m", mol, orbitals)


@pytest.mark.parametrize("highest, cart", [(5, False), (4, True)])
def test_our_own_file_with_only_some_orbitals(tmp_path, highest, cart):
    mol, orbitals = mixed_orbitals(highest, cart)
    write_molden(mol, orbitals, np.array([2, 1.5, 0.5, 0]), tmp_path / "m")
    check(tmp_path / "m", mol, orbitals)


def test_our_own_file_leaves_out_only_what_the_format_cannot_hold(tmp_path):
    general = [[k, [1.5, 0.6, 1.0], [0.7, 0.5, -0.8]] for k in (0, 1, 5, 6)]
    mol = gto.M(atom="Be", basis=general)
    is_low = np.array(["i" not in shell for _, _, shell, _ in mol.ao_labels(fmt=False)])
    raw = np.random.default_rng(0).normal(size=(mol.nao, 4)) * np.where(is_low, 1, 0.05)[:, None]
    orbitals = raw @ np.linalg.inv(np.linalg.cholesky(raw.T @ mol.intor("int1e_ovlp") @ raw)).T
    write_molden(mol, orbitals, np.array([2, 1.5, 0.5, 0]), tmp_path / "m")
    with pytest.warns(nosd.NosdWarning, match="no i functions"):
        check(tmp_path / "m", mol, orbitals * is_low[:, None])


@pytest.mark.parametrize(
    "spelled",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: gzip.compress(text.encode()),
        lambda text: as_molcas(text).encode(),
        lambda text: re.sub(r"(?<=\d)e", "D", text).replace("\n\n", "\n").encode(),
        lambda text: re.sub(r"(?m)^\d+ 0\.0+e\+00\n", "", text).encode(),
    ],
    ids=["windows", "gzip", "molcas", "fortran", "no zeros"],
)
def test_other_spellings(tmp_path, spelled):
    mol = mixed_orbitals(2, False)[0]
    orbitals = np.eye(mol.nao, 4)  # the s and p functions of one atom
    (tmp_path / "m").write_bytes(spelled(written(mol, orbitals, "molden")))
    check(tmp_path / "m", mol, orbitals)


def test_damaged_files_are_refused(tmp_path):
    mol, orbitals = mixed_orbitals(2, False)
    text = written(mol, orbitals, "molden")
    skewed = written(mol, orbitals @ (np.eye(4) + 1e-3 * np.eye(4, k=1)), "molden")
    for damaged in (skewed, text[:-100], text.partition("[MO]")[0], text.replace("[5D]", "")):
        (tmp_path / "m").write_text(damaged)
        with pytest.raises(nosd.InputError, match="orthonormal|Cannot read"):
            read_molden_orbitals(tmp_path / "m", "2-4", mol)


def test_orbitals_follow_a_rounded_geometry_but_no_other(tmp_path):
    mol, orbitals = mixed_orbitals(2, False)
    (tmp_path / "m").write_text(written(mol, orbitals, "molden"))
    check(tmp_path / "m", mol.set_geom_(ATOMS.replace("0.6", "0.6005"), inplace=False), orbitals)
    with pytest.raises(nosd.InputError, match="same geometry"):
        check(tmp_path / "m", mol.set_geom_(ATOMS.replace("0.6", "0.61"), inplace=False), orbitals)


def test_a_file_with_a_core_potential_and_a_ghost_gives_the_energy_of_its_orbitals(tmp_path):
    atoms = "Na 0 0 0; H 0 0 1.9; ghost-H 0 1 1"
    mf = scf.RHF(gto.M(atom=atoms, basis="lanl2dz", ecp={"Na": "lanl2dz"}, verbose=0)).run()
    molden.from_scf(mf, str(tmp_path / "m"))
    ham = nosd.Hamiltonian.from_pyscf(mf, active=f"{tmp_path}/m:1,5-6")
    mc = mcscf.CASCI(mf, 3, 2)
    assert exact(ham) == pytest.approx(mc.kernel(mc.sort_mo([1, 5, 6]))[0], abs=1e-7)


def test_a_file_must_give_its_open_shells(tmp_path):
    molden.from_scf(systems.mean_field(systems.WATER, "6-31g", 2), str(tmp_path / "a.molden"))
    with pytest.raises(nosd.InputError, match="every partly occupied"):
        nosd.Hamiltonian.from_pyscf(
            systems.mean_field(systems.WATER, "6-31g"), active=f"{tmp_path}/a.molden:4,7"
        )
