"""What a file states is used, or the user is told. Any warning that is not expected fails."""

import numpy as np
import pytest
from pyscf import fci, gto, scf
from pyscf.data.nist import BOHR
from pyscf.tools import molden

import nosd_torch as nosd
from nosd_torch.system.readers.geometry import read_geometry

pytestmark = pytest.mark.filterwarnings("error::nosd_torch.errors.NosdWarning")

H2 = "H 0 0 0\nH 0 0 0.74\n"
ZMATRIX = "molecule h2 {\nH\nH 1 R\nR = 0.6\n}\n"
SDF = (
    "name\n  program\n\n  2  1  0  0  0  0  0  0  0  0999 V2000\n"
    "    0.0000    0.0000    0.0000 H   0  0\n    0.0000    0.0000    0.7400 H   0  0\n"
    "  1  2  1  0\n"
)
PDB = "HETATM    1  H1  HOH A   1       0.000   0.000   0.000  1.00  0.00           H{}\n"
COORD = "$coord\n0 0 0 h\n0 0 1.4 h\n"
MOLDEN = "[Molden Format]\n[Atoms] AU\nHe 1 2 0 0 0\nHe 2 {} 0 0 3\n"


def gaussian(route="", rest="", atoms=H2, electrons="0 1"):
    return f"#p hf/6-31g {route}\n\ntitle\n\n{electrons}\n{atoms}\n{rest}\n"


def orca(settings="", atoms=H2):
    return f"! HF def2-SVP\n{settings}\n* xyz 0 1\n{atoms}*\n"


def bond(geometry):
    return np.linalg.norm(np.subtract(geometry.atoms[0][1], geometry.atoms[1][1])) * BOHR


@pytest.mark.parametrize("line", ["0,3", "0, 3", " +0\t3 ", "0/3", "0,3,", "0.0 3", "0 3 ! O2"])
@pytest.mark.parametrize(
    "layout",
    ["{}\nH\nH 1 0.74\n", "{}\n" + H2, "molecule {{ {}\n" + H2 + "}}", gaussian(electrons="{}")],
    ids=["z-matrix", "cartesian", "psi4", "gaussian"],
)
def test_a_multiplicity_in_any_spelling(read, layout, line):
    geometry = read(layout.format(line))
    assert (geometry.charge, geometry.spin, bond(geometry)) == (0, 2, pytest.approx(0.74))


@pytest.mark.parametrize(
    "text, charge, spin",
    [
        (gaussian(electrons="1,2 0,2 1,1"), 1, 1),
        (ZMATRIX + "h2.set_molecular_charge(1)\nh2.set_multiplicity(2)\nenergy('scf')", 1, 1),
        (SDF + "M  END\n> <TOTAL_CHARGE>\n1\n\n> <multiplicity>\n2\n\n$$$$\n", 1, 1),
        (PDB.format("-1"), -1, None),
        (COORD + "$chrg -1\n$spin 1\n$end\n", -1, 1),
    ],
)
def test_electrons_that_are_stated_elsewhere(read, text, charge, spin):
    geometry = read(text)
    assert (geometry.charge, geometry.spin) == (charge, spin)


@pytest.mark.parametrize(
    "text, charge, spin",
    [
        (f"# charge=1 mult=2\n{H2}", 1, 1),
        (f"2\n\n{H2}$chrg -1\n", -1, None),
        ("# triplet\nH\nH 1 0.74\n", 0, 2),
        (f"2\n0 11\n{H2}", 0, 10),
    ],
)
def test_electrons_in_comments_and_trailing_lines(read, text, charge, spin):
    with pytest.warns(nosd.NosdWarning):
        geometry = read(text)
    assert (geometry.charge, geometry.spin) == (charge, spin)


@pytest.mark.parametrize(
    "text",
    [
        gaussian(atoms="He 0 0 0\nHe-Bq 0 0 2\n"),
        orca(atoms="He 0 0 0\nHe : 0 0 2\n"),
        orca(atoms="He(1) 0 0 0\nHe:(2) 0 0 2\n"),
        "molecule {\nHe 0 0 0\n--\nGh(He) 0 0 2\n}\n",
        MOLDEN.format(0) + "[MO]\nOccup= 2.0\n",
    ],
)
def test_ghost_atoms(read, text):
    geometry = read(text)
    assert ([symbol for symbol, _ in geometry.atoms], geometry.charge) == (["He", "ghost-He"], 0)


IN_BOHR = f"H 0 0 0\nH 0 0 {0.74 / BOHR}\n"


@pytest.mark.parametrize(
    "text",
    [
        gaussian("charge nosymm", "0.0 1.0 2.5 0.5\n"),
        gaussian("Charge Symm=None geom=connectivity", "1 2 1.0\n2\n\n0,1,2.5,0.5\n"),
        gaussian("charge nosymm", "r=0.74\n\n0 1 2.5 0.5 0.0\n", "H\nH 1 r\n"),
        gaussian("charge=bohr nosymm", f"0 {1 / BOHR} {2.5 / BOHR} 0.5\n"),
        gaussian("charge(angstrom) units=au nosymm", "0 1 2.5 0.5\n", IN_BOHR),
        orca(atoms=H2 + "Q 0.5 0 1 2.5\n"),
        orca("! Bohrs", f"{IN_BOHR}Q 0.5 0 {1 / BOHR} {2.5 / BOHR}\n"),
        orca('! Bohrs\n% pointcharges "Field.pc"', IN_BOHR),
    ],
)
def test_point_charges(read, tmp_path, text):
    (tmp_path / "Field.pc").write_text("1\n0.5 0 1 2.5\n")
    geometry = read(text)
    ((charge, position),) = geometry.point_charges
    assert (charge, geometry.charge, len(geometry.atoms)) == (0.5, 0, 2)
    np.testing.assert_allclose(np.array(position) * BOHR, [0, 1, 2.5])
    np.testing.assert_allclose(np.array(geometry.atoms[1][1]) * BOHR, [0, 0, 0.74])


@pytest.mark.parametrize(
    "text",
    [
        ZMATRIX + "h2.R = 0.74\n",
        ZMATRIX + "h2.R = 0.9; h2.set_variable('R', 0.74)\nenergy('scf')\nenergy('fci')\n",
        "molecule h2 {\nH\nH@2.014 1 R\n}\nh2.R = 0.74\nenergy('fci')\n",
        "memory 1 GB\nmolecule {\n" + H2 + "symmetry c1\n}\nset {\nbasis cc-pvdz\nscf_type pk\n}\n"
        "set scf e_convergence 8\ne, wfn = energy('ccsd(t)', return_wfn=True)\nprint(e)\n",
        "%mem=1GB\n#P wB97XD/6-311++G(2d, p) Opt=(Tight, CalcFC) Freq\n Int=UltraFine Pop=NBO"
        " geom=connectivity\n\nt\n\n0 1\nH(Iso=2) 0 0 0\nH 0 0 0.74\n\n1 2 1.0\n2\n\nB 1 2 F\n",
        gaussian("gen", "H 0\n6-31g\n****\n"),
        orca(
            "! DLPNO-CCSD(T) cc-pVTZ/C RIJCOSX TightSCF D3BJ Opt # Bohrs\n%maxcore 900\n"
            "%pal nprocs 4 end\n%scf\n MaxIter 200\nend",
            "H 0 0 0 M = 2.014\nH 0$ 0 0.74 Z = 1\n",
        ),
        f"2\nProperties=species:S:1:pos:R:3:forces:R:3\n{H2.replace(chr(10), ' 0 0 1' + chr(10))}",
        f"2\n1.0 2.0 from a force field, run in TURBOMOLE\n{H2}",
    ],
)
def test_ordinary_inputs_pass_in_silence(read, text):
    geometry = read(text)
    assert (bond(geometry), geometry.charge) == (pytest.approx(0.74), 0)


def test_each_calculated_state_of_a_psi4_molecule_is_a_frame(read):
    text = ZMATRIX + "energy('scf')\nh2.R = 0.8\nenergy('scf')\n"
    with pytest.raises(nosd.InputError, match="2 frame"):
        read(text)
    assert [bond(read(text, frame=k)) for k in (1, 2)] == pytest.approx([0.6, 0.8])


def test_jobs_keep_their_own_keywords(read):
    text = orca() + "$new_job\n" + orca("! Bohrs", IN_BOHR) + "$new_job\n" + orca()
    assert bond(read(text, frame=1)) == pytest.approx(0.74)
    with pytest.warns(nosd.NosdWarning, match="earlier jobs"):
        assert bond(read(text, frame=2)) == pytest.approx(0.74)
    with pytest.raises(nosd.InputError, match="earlier job is in bohr"):
        read(text, frame=3)
    text = gaussian() + "--Link1--\n" + gaussian("field=z+10")
    assert bond(read(text, frame=1)) == pytest.approx(0.74)
    with pytest.raises(nosd.InputError, match="field"):
        read(text, frame=2)


@pytest.mark.parametrize(
    "text, message",
    [
        (gaussian("scrf=(smd,solvent=water)"), "solvent"),
        (gaussian("int=(ultrafine,dkh)"), "relativistic"),
        (gaussian("novel=3"), "understand 'novel=3'"),
        (gaussian("opt=modredundant", "B 1 2 0.9\n"), "understand 'B 1 2 0.9'"),
        (gaussian(rest="0 0 2.5 1.0\n"), "understand '0 0 2.5 1.0'"),
        (gaussian("charge", "0 0 2.5 1.0\n"), "orientation"),
        (gaussian(rest="r 0.74 10 0.1\n", atoms="H\nH 1 r\n"), "scan"),
        (gaussian() + "--Link1--\n# hf geom=check\n\nt\n\n1 2\n", "job from line 11"),
        (orca() + "$new_job\n! Bohrs\n", "job from line 8"),
        (orca("! CPCM(water)"), "solvent"),
        (orca("! ZORA"), "relativistic"),
        (orca("! Novel"), "understand 'novel'"),
        (orca("%novel x 1 end"), "understand '%novel'"),
        (orca("%scf FlipSpin 1 end"), "understand 'flipspin'"),
        (ZMATRIX + "h2.R = 0.74\nset relativistic x2c\n", "relativistic"),
        (ZMATRIX + "h2.R = 0.74\nset scf {\n novel 1\n}\n", "understand 'novel 1'"),
        (ZMATRIX + "h2.R = 0.74\nnovel(h2)\n", r"understand 'novel\(h2\)'"),
        (ZMATRIX + "h2.R = 0.74\nenergy('scf', bsse_type='cp')\n", "understand 'bsse_type'"),
        ("H\nH 1 r\nr = 0.6\nr = 0.74\n", "more than once"),
        ("H\nH 1 0.74\nr = 0.6\n", "no atom uses"),
        (f"2\n\n{H2}Q 1.0 0 0 2\n", "follows its last atom"),
        (f"2\nefield=0.01\n{H2}", "efield"),
        ("H 0 0 0\nH 0 0 0.74 ghost\n", "understand 'ghost'"),
        ("H 0.0 0 0 0.5\nH 0.0 0 0.74 0.5\n", "partial charges"),
        ("2\nProperties=species:S:1:pos:R:3:u:R:1\nH 0 0 0 1\nH 0 0 .74 1\n", "the column u"),
        (SDF + "M  ZCH  1   1   1\nM  END\n", "understand 'M  ZCH"),
        ("$coord angs\n0 0 0 h\n0 0 0.74 h\n$novel\n$end\n", r"understand '\$novel'"),
        ("[Atoms] Angs\nH 1 1 0 0 0\nH 2 1 0 0 0.74\n[Novel]\n", r"understand '\[novel\]'"),
    ],
)
def test_what_is_ignored_is_reported(read, text, message):
    with pytest.warns(nosd.NosdWarning, match=message):
        assert bond(read(text)) == pytest.approx(0.74)


@pytest.mark.parametrize(
    "text, message",
    [
        (gaussian("Field = X+10"), "external field"),
        (gaussian("massage", "1 Nuc 0.0\n"), "nuclear charge"),
        (gaussian(atoms="H(Znuc=1.5) 0 0 0\n"), "nuclear charge"),
        (gaussian("charge"), "x y z charge"),
        (gaussian("charge=check"), "'check' is not supported"),
        (gaussian("charge nosymm", "0 0 0.74 1.0\n"), "lies on atom 2"),
        ("%chk=a\n# hf geom=allcheck\n", "checkpoint"),
        (orca("%scf\n efield 0, 0, 0.01\nend"), "external field"),
        (orca("%pal nprocs 2 end %scf EField = 0,0,0.01 end"), "external field"),
        (orca(atoms="H 0 0 0 Z = 1.5\n"), "nuclear charge"),
        ("* int 0 2\nH 0 0 0 0 0 0 Z=1.5\n*\n", "nuclear charge"),
        (orca(atoms=H2 + "Na> 1.0 0 0 3\n"), "embedding"),
        (orca('%pointcharges "none.pc"'), "missing"),
        (orca('%pointcharges "input"'), "number of point charges"),
        (orca("%casscf nel 2 norb 2 mult 3 end"), "`spin`"),
        ("%coords\n ctyp xyz\n coords\n H 0 0 0\n end\nend\n", "%coords"),
        (ZMATRIX + "set perturb_h true\n", "external field"),
        (ZMATRIX + "energy('scf', external_potentials=x)\n", "external potential"),
        (ZMATRIX + "h2.set_nuclear_charge(0, 1.5)\n", "only Psi4"),
        (ZMATRIX + "for r in [1, 2]:\n    h2.R = r\n", "only Psi4"),
        (ZMATRIX + "if x:\n    h2.R = 1.0\n", "only Psi4"),
        (ZMATRIX + "h2.R += 0.1\n", "only Psi4"),
        (H2 + "units nm\n", "unit 'nm'"),
        ("0 1\nH\nH 1 0.74\n0 3\n", "second charge"),
        ("H\nH 1 0.74\nmultiplicity = 3\n", "`spin`"),
        (MOLDEN.format(1.5), "nuclear charge"),
        (MOLDEN.format(2) + "[Cell]\n", "crystal"),
        ("[Atoms] AU\nC 1 6 0 0 0\n[Pseudo]\nC 1 4\n[MO]\n" + "Occup= 1\n" * 5, "`charge`"),
        (COORD + "$point_charges\n0 0 3 1\n$end\n", "point charges"),
        (COORD + "$electrostatic field\n$end\n", "external field"),
        (COORD + "$atoms\nh 2 \\\n charge = 0\n$end\n", "nuclear charge"),
        (COORD + "$alpha shells\n a 1-2 ( 1 )\n$end\n", "`charge` and `spin`"),
        ("He 2.0 0.0 0.0 0.0\nHe 0.0 0.0 0.0 2.0\n", "ghost-H"),
        (f"2\nunits=au\n{H2}", "unit='bohr'"),
        (f"2\n\n{H2}VEC1 3 0 0\n", "crystal"),
        ("1\nProperties=species:S:1:pos:R:3:initial_charges:R:1\nH 0 0 0 -1\n", "`charge`"),
        ("1\nProperties=species:S:1:pos:R:3:initial_magmoms:R:1\nO 0 0 0 2\n", "`spin`"),
    ],
)
def test_what_cannot_be_used_is_refused(read, text, message):
    with pytest.raises(nosd.InputError, match=message):
        read(text)


@pytest.mark.parametrize("spin", [0, 2])
def test_natural_occupations_prove_a_spin_only_if_few_electrons_are_unpaired(tmp_path, spin):
    mol = gto.M(atom="H 0 0 0; H 0 0 0.8; H 0 0 2.2; H 0 0 3", spin=spin, verbose=0)
    mf = scf.RHF(mol).run()
    solver = fci.FCI(mf).run()
    occupations, orbitals = np.linalg.eigh(solver.make_rdm1(solver.ci, 4, mol.nelec))
    molden.from_mo(mol, tmp_path / "m", mf.mo_coeff @ orbitals, occ=occupations)
    if spin:
        with pytest.raises(nosd.InputError, match="State `spin`"):
            read_geometry(tmp_path / "m")
    assert read_geometry(tmp_path / "m", spin=spin or None).spin == spin
