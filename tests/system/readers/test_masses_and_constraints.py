"""Isotopes and frozen coordinates reach the geometry from every format that can state them."""

import io
import warnings
from pathlib import Path

import ase.io
import pytest
from ase import Atoms
from pyscf import gto, scf
from pyscf.tools import fcidump, molden

import nosd_torch as nosd
from nosd_torch.system.readers.constraints import KINDS, Constraint

pytestmark = pytest.mark.filterwarnings("error::nosd_torch.errors.NosdWarning")

D, T, O18 = 2.014102, 3.016049, 17.999160
WATER = "{} 0 0 0\n{} 0 0.8 0.6\n{} 0 -0.8 0.6\n"
PEROXIDE = "H 0.9 0 -0.3\nO 0 0 0\nO 0 0 1.4\nH 0 0.9 1.7\n"
ZMATRIX = "H\nO 1 0.95\nO 2 r 1 a\nH 3 s 2 b 1 d\n"
VALUES = "r 1.4\na 100.\ns 0.95\nb 101.\n"
COORD = "$coord\n0 0 0 o\n0 1.5 1.1 h {}\n0 -1.5 1.1 h\n{}\n$end\n"
SDF = (
    "\n\n\n  3  2  0  0  0  0  0  0  0  0999 V2000\n0 0 0 O {} 0\n0 0.8 0.6 {} 0 0\n"
    "0 -0.8 0.6 H 0 0\n  1  2  1  0\n  1  3  1  0\n{}M  END\n"
)
PDB = "".join(
    f"HETATM{k:5}  {name:3} DOD A   1    {0:8.3f}{y:8.3f}{abs(y) * 0.75:8.3f}\n"
    for k, (name, y) in enumerate([("O", 0), ("D1", 0.8), ("D2", -0.8)], 1)
)


def gaussian(route, atoms, rest=""):
    return f"# hf/sto-3g {route}\n\ntitle\n\n0 1\n{atoms}\n{rest}\n"


def orca(settings, atoms=PEROXIDE):
    return f"! HF Opt\n{settings}\n* xyz 0 1\n{atoms}*\n"


def psi4(settings, atoms=PEROXIDE):
    return f"molecule {{\n{atoms}}}\n{settings}\noptimize('scf')\n"


def written_by_ase(**options):
    atoms = Atoms("OHH", [(0, 0, 0), (0, 0.8, 0.6), (0, -0.8, 0.6)], **options)
    ase.io.write(text := io.StringIO(), atoms, "extxyz")
    return text.getvalue()


def with_move_mask(*masks):
    """As ASE writes FixAtoms and FixCartesian, which its older releases do not."""
    rows = zip(("O 0 0 0", "H 0 0.8 0.6", "H 0 -0.8 0.6"), masks, strict=True)
    columns = f"Properties=species:S:1:pos:R:3:move_mask:L:{len(masks[0].split())}"
    return "\n".join(["3", columns, *map(" ".join, rows), ""])


def position(atom, axes="xyz"):
    return Constraint("position", (atom,), tuple(x in axes for x in "xyz"))


def internal(*atoms, value=None):
    return Constraint(KINDS[len(atoms)], atoms, value=value)


@pytest.mark.parametrize(
    "text, masses",
    [
        (WATER.format("O", "H1", "H2"), [None, None, None]),
        (WATER.format("O", "d1", "T"), [None, D, T]),
        (written_by_ase(masses=[16, 2.5, 1]), [16, 2.5, 1]),
        ("O\nX 1 1\nD 1 1 2 50\nH 1 1 2 50 3 180\n", [None, D, None]),
        (gaussian("", WATER.format("8(Iso=18)", "H(Spin=2, Iso=2.5)", "D")), [O18, 2.5, D]),
        (gaussian("freq=ReadIso", WATER.format(*"OHH"), "298.15 1.0\n18\n2\n1.5\n"), [O18, D, 1.5]),
        (orca("", WATER.format(*"OHH").replace("0.6\n", "0.6 M = 2\n", 1)), [None, 2, None]),
        (psi4("", WATER.format("18O", "H2@2.5", "H2")), [O18, 2.5, None]),
        (COORD.format("", "$atoms\no 1\nh 2-3 \\\n basis =h sv \\\n mass = 2.5"), [None, 2.5, 2.5]),
        (COORD.format("", "$isosub\n 1 18\n 3 2.5"), [O18, None, 2.5]),
        (SDF.format(0, "D", "M  ISO  2   1  18   3   3\n"), [O18, D, T]),
        (SDF.format(2, "H", ""), [O18, None, None]),
        (PDB, [None, D, D]),
    ],
)
def test_masses(read, text, masses):
    geometry = read(text)
    assert [symbol for symbol, _ in geometry.atoms] == ["O", "H", "H"]
    assert list(geometry.masses) == pytest.approx(masses, abs=1e-5)


@pytest.mark.parametrize("label", ["H(Iso=40)", "H(Iso=0.0)", "H(Iso=heavy)"])
def test_an_impossible_mass_is_refused(read, label):
    with pytest.raises(nosd.InputError, match="line 7"):
        read(gaussian("", WATER.format("O", label, "H")))


INTERNALS = [internal(0, 1), internal(0, 1, 2, value=99), internal(0, 1, 2, 3, value=-90.5)]


@pytest.mark.parametrize(
    "text, constraints",
    [
        (with_move_mask("T", "F", "T"), [position(1)]),
        (with_move_mask("T T T", "T T T", "F T F"), [position(2, "xz")]),
        (gaussian("opt=modred", PEROXIDE, "B 1 2 F\na 1 2 3 99 f\n1 2 3 4 -90.5 F\n"), INTERNALS),
        (gaussian("opt=modred", PEROXIDE, "X * F\nX 1 A\nX 4 A\n"), [position(1), position(2)]),
        (gaussian("opt=modred", PEROXIDE, "B 1 4\nB 1 3 B\nB 1 2 F\nB 2 1 A\n"), []),
        (gaussian("opt", "H -1 0 0 0\nH 0 0 0 0.7\n"), [position(0)]),
        (gaussian("opt", ZMATRIX, f"{VALUES}d 90.\n"), []),
        (gaussian("opt", ZMATRIX, f"{VALUES}d 90. F\n"), [internal(3, 2, 1, 0)]),
        (gaussian("opt", ZMATRIX, f"{VALUES}\nd=90.\n"), [internal(3, 2, 1, 0)]),
        (
            gaussian("opt", f"{ZMATRIX} Variables:\n{VALUES} Constants:\nD 90.\n"),
            [internal(3, 2, 1, 0)],
        ),
        (gaussian("opt=z-matrix", ZMATRIX, f"{VALUES}d 90.\n"), [internal(1, 0)]),
        (gaussian("opt", "X\nH 1 1.\nH 2 r 1 90.\n", "Constants:\nr 0.7\n"), [internal(1, 0)]),
        (
            orca("%geom Constraints\n{B 0 1 C}\n{ A 0 1 2 99 C }\n{D 0 1 2 3 -90.5 C} end\nend"),
            INTERNALS,
        ),
        (
            orca("%geom constraints {C 1:2 C} {Y 3 C} end end"),
            [position(1), position(2), position(3, "y")],
        ),
        (orca("%geom optimizehydrogens true end"), [position(1), position(2)]),
        (orca("", "H 0$ 0 0 $\nH 0 0 0.7\n"), [position(0, "xz")]),
        (
            psi4(
                'set optking {\n frozen_distance = ("\n 1 2\n ")\n fixed_bend = ("1 2 3 99")\n}\n'
                'set optking fixed_dihedral "1 2 3 4 -90.5"'
            ),
            INTERNALS,
        ),
        (
            psi4('held = """\n 2 xyz\n 3 Z\n"""\nset optking frozen_cartesian $held'),
            [position(1), position(2, "z")],
        ),
        (psi4("", "H\nH 1 $r\n$r = 0.7\n"), [internal(1, 0)]),
        (COORD.format("f", "$fix\n atoms: 1,3"), [position(1), position(0), position(2)]),
    ],
)
def test_constraints(read, text, constraints):
    assert list(read(text).constraints) == constraints


@pytest.mark.parametrize(
    "text, kind",
    [
        (gaussian("opt=modred", PEROXIDE, "B 1 2 S 10 0.1\n"), "scan"),
        (gaussian("opt=modred", PEROXIDE, "D * 2 3 * F\n"), "wildcard"),
        (gaussian("opt=modred", PEROXIDE, "L 1 2 3 4 F\n"), "L 1 2 3 4 F"),
        (gaussian("opt=modred", PEROXIDE, "B 1 5 F\n"), "missing"),
        (gaussian("opt geom=addgic", PEROXIDE, "OO(freeze)=R(2,3)\n"), "GIC"),
        (gaussian("opt=readopt", PEROXIDE, "noatoms atoms=H\n"), "ReadOptimize"),
        (gaussian("opt", "X\nH 1 r\nH 2 0.7 1 90.\n", "r 1.0 F\n"), "dummy"),
        (gaussian("opt=z-matrix", "O\nH 1 r\nF 1 r 2 a\n", "r 1.1\na 100.\n"), "ties"),
        (gaussian("opt=modred", f"X 0 1 1\n{PEROXIDE}", "B 2 3 F\n"), "dummy"),
        (orca("%geom Constraints { C 1 C } end end", f"DA 0 1 1\n{PEROXIDE}"), "dummy"),
        (orca("%geom Scan B 0 1 = 1, 2, 5 end end"), "scan"),
        (orca("%geom Constraints { B 0 * C } end end"), "wildcard"),
        (orca("%geom ConstrainFragments { 1 } end end"), "constrainfragments"),
        (psi4('set optking ranged_distance "1 2 0.9 1.0"'), "ranged_distance"),
        (psi4("set optking frozen_distance $elsewhere"), "frozen_distance"),
        (COORD.format("", "$intdef\n 1 f 1.0 stre 1 2"), "$intdef"),
    ],
)
def test_any_other_constraint_is_named(read, text, kind):
    with warnings.catch_warnings(action="ignore"):
        (constraint,) = read(text).constraints
    assert kind in constraint.kind and constraint.kind not in KINDS.values()


def test_a_hamiltonian_knows_the_files_that_it_was_read_from(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mf = scf.RHF(gto.M(atom="H 0 0 0; H 0 0 0.7", verbose=0)).run()
    molden.from_scf(mf, "m")
    fcidump.from_scf(mf, "dump")
    Path("h2").write_text(orca('%pointcharges "q"', "H 0 0 0\nH 0 0 0.7\n"))
    Path("q").write_text("1\n0.1 0 0 5\n")
    Path("b").write_text("BASIS\nH S\n 3.43 0.154\n 0.624 0.535\n 0.169 0.445\nEND\n")
    found = [
        nosd.Hamiltonian.from_xyz("h2", "H:b,default:sto-3g", active="m:1-2"),
        nosd.Hamiltonian.from_pyscf(mf, active="m:1-2"),
        nosd.Hamiltonian.from_fcidump("dump"),
    ]
    names = [[path.name for path in ham.input_files] for ham in found]
    assert names == [["h2", "q", "b", "m"], ["m"], ["dump"]]
