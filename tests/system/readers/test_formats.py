"""Each format is judged by the distances between the atoms that it must hold."""

import numpy as np
import pytest
from pyscf import gto, scf
from pyscf.data.nist import BOHR
from pyscf.tools import molden
from scipy.spatial.distance import pdist

import nosd_torch as nosd
from nosd_torch.system.readers.geometry import read_geometry

WATER = [("O", 0.0, 0.0, 0.0), ("H", 0.0, 0.8, 0.6), ("H", 0.0, -0.8, 0.6)]
ANGLE = np.degrees(2 * np.arctan2(0.8, 0.6))
ZMATRIX = f"O\nH 1 1.0\nH 1 1.0 2 {ANGLE}\n"


def rows(layout, scale=1.0):
    return "".join(
        layout.format(k=k, s=s, n=gto.charge(s), x=x * scale, y=y * scale, z=z * scale) + "\n"
        for k, (s, x, y, z) in enumerate(WATER, 1)
    )


BODY, IN_BOHR = rows("{s} {x} {y} {z}"), rows("{s} {x} {y} {z}", 1 / BOHR)
SDF = (
    "name\n  program\n\n  3  2  0  0  0  0  0  0  0  0999 V2000\n"
    + rows("{x:10.4f}{y:10.4f}{z:10.4f} {s:3} 0  0")
    + "  1  2  1  0\n  1  3  1  0\n{}M  END\n$$$$\n"
)
PDB = rows("HETATM{k:5}  {s}{k}  HOH A   1    {x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00")
FILES = {
    "nuclear charges": ("3\n\n" + rows("{s} {n}.0 {x} {y} {z}"), 0, None),
    "numbered": (rows("{k} {s} {x} {y} {z}"), 0, None),
    "numbered numbers": (rows("{k} {n} {x} {y} {z}"), 0, None),
    "partial charges": (rows("{s} {x} {y} {z} 0.{k}"), 0, None),
    "semicolons": (BODY.replace("\n", "; "), 0, None),
    "spreadsheet": (BODY.replace(" ", ";"), 0, None),
    "z-matrix": (ZMATRIX, 0, None),
    "variables": (f"1 2\nO1\nH2 O1 r\nH3 O1 r H2 a\n\nr = 1.0\na = {ANGLE}\n", 1, 1),
    "dummy": (f"O\nX 1 1\nH 1 1 2 {ANGLE / 2}\nH 1 1 2 {ANGLE / 2} 3 180\n", 0, None),
    "gaussian": (f"%chk=a\n#p hf\n\ntitle\n\n1 2\n{BODY}\n", 1, 1),
    "frozen atoms": ("# hf\n\nt\n\n0,3\n" + rows("{s}(Fragment=1) -1 {x} {y} {z}"), 0, 2),
    "gaussian bohr": (f"# hf units=bohr\n\nt\n\n0 1\n{IN_BOHR}\n1 2 1.0 3 1.0\n", 0, 0),
    "gaussian z-matrix": (f"# hf\n\nt\n\n0 1\nO\nH 1 r\nH 1 r 2 a\n\nr 1.0\na {ANGLE}\n", 0, 0),
    "orca": (f"# job\n! HF Bohrs\n%scf maxiter 9 end\n*xyz -1 2\n{IN_BOHR}*\n", -1, 1),
    "orca int": (f"* int 0 1\nO 0 0 0 0 0 0\nH 1 0 0 1 0 0\nH 1 2 0 1 {ANGLE} 0\n*\n", 0, 0),
    "psi4": (f"memory 1 GB\nmolecule w {{\n1 2\n{IN_BOHR}units au\n}}\nenergy('scf')\n", 1, 1),
    "fragments": ("-1 1\nO 0 0 0\nH 0 .8 .6\n--\n0 2\nH 0 -.8 .6\nno_com\n", -1, 1),
    "turbomole": ("$coord\n" + rows("{x} {y} {z} {s} f", 1 / BOHR).lower() + "$end\n", 0, None),
    "xtb": ("$coord angs\n" + rows("{x} {y} {z} {s}") + "$eht charge=1 unpaired=1\n$end\n", 1, 1),
    "sdf": (SDF.format(""), 0, None),
    "sdf ion": (SDF.format("M  CHG  1   1   1\nM  RAD  1   1   2\n"), 1, 1),
    "pdb": (f"REMARK\n{PDB}END\n", 0, None),
}


def check_water(geometry, charge, spin):
    symbols, positions = zip(*geometry.atoms, strict=True)
    assert (symbols, geometry.charge, geometry.spin) == (("O", "H", "H"), charge, spin)
    np.testing.assert_allclose(pdist(positions) * BOHR, [1, 1, 1.6], atol=1e-9)


@pytest.mark.parametrize("name", FILES)
def test_water_in_each_format(read, name):
    check_water(read(FILES[name][0]), *FILES[name][1:])


@pytest.mark.parametrize("kind, charge, spin", [(scf.RHF, 0, 0), (scf.UHF, 1, 1), (scf.ROHF, 0, 2)])
def test_molden_with_its_occupations(tmp_path, kind, charge, spin):
    molden.from_scf(
        kind(gto.M(atom=BODY, charge=charge, spin=spin, verbose=0)).run(), tmp_path / "m"
    )
    check_water(read_geometry(tmp_path / "m"), charge, spin)


@pytest.mark.parametrize("dihedral", [-120, 35, 180])
def test_a_dihedral_has_the_conventional_sign(read, dihedral):
    atoms = read(f"H\nO 1 1\nO 2 1.4 1 100\nH 3 1 2 95 1 {dihedral}\n").atoms
    a, b, c = np.diff([x for _, x in atoms], axis=0)
    found = np.arctan2(np.linalg.norm(b) * a @ np.cross(b, c), np.cross(a, b) @ np.cross(b, c))
    assert np.exp(1j * found) == pytest.approx(np.exp(1j * np.radians(dihedral)))


@pytest.mark.parametrize(
    "text, message",
    [
        (rows("{s} 0 {x} {y} {z}"), "unclear which"),
        (rows("{s} 6.0 {x} {y} {z}"), "unclear which"),
        (BODY.replace("\n", " "), "more than one atom"),
        ("O\nH 1 1.0\nH 1 2*0.5 2 104\n", "line 3.*not evaluated"),
        ("O\nH 1 1.0\nH 3 1.0 2 104\n", "line 3.*earlier atom"),
        ("C\nC 1 1.2\nH 2 1 1 180\nH 3 1 2 90 1 0\n", "line 4.*dummy"),
        (f"* xyz 0 1\n{BODY}", "truncated"),
        ("* xyzfile 0 1 a.xyz\n", "another file"),
        (f"# hf\n\nt\n\n0 1\n{BODY}Tv 3 0 0\n", "crystal"),
        ("$coord\n0 0 0 h\n$periodic 3\n$end\n", "crystal"),
        (SDF.format("") * 2, "frame=1"),
        (f"{PDB}ENDMDL\n" * 2, "frame=1"),
        ("[Atoms] AU\nNe 1 10 0 0 0\n[MO]\nOccup= 2\n", "`charge`"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(nosd.InputError, match=message):
        read(text)


def test_missing_hydrogens_and_overridden_charges_are_reported(read):
    with pytest.warns(nosd.NosdWarning, match="hydrogen"):
        read(SDF.format("").replace(" O  ", " C  "))
    with pytest.warns(nosd.NosdWarning, match="charge=0, not the file's 1"):
        assert read(FILES["gaussian"][0], charge=0).charge == 0
