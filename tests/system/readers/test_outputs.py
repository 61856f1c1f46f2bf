"""Output files, cut down to a few lines. Each ends at H2+ with a bond of 0.76 angstrom."""

import sys

import numpy as np
import pytest
from pyscf.data.nist import BOHR

import nosd_torch as nosd

pytestmark = pytest.mark.filterwarnings("error::nosd_torch.errors.NosdWarning")

RULE = " " + "-" * 69 + "\n"
PSI4_ECHO = f"  ==> Input File <==\n\n{RULE}molecule {{\n0 1\nH 0 0 0\nH 0 0 0.9\n}}\n{RULE}\n"


def psi4_geometry(heading, length, second="H"):
    return (
        f"{heading}\n    Molecular point group: d2h\n    Full point group: D_inf_h\n\n"
        "    Geometry (in Angstrom), charge = 1, multiplicity = 2:\n\n"
        f"    H  0.0  0.0  0.0\n    {second}  0.0  0.0  {length}\n\n"
    )


PSI4_START = PSI4_ECHO + psi4_geometry("  ==> Geometry <==\n", 0.9)
PSI4 = PSI4_START + "  ==> Convergence <==\n" + psi4_geometry("Final optimized geometry:", 0.76)
GAUSSIAN = (
    " Entering Gaussian System, Link 0=g16\n Charge =  1 Multiplicity = 2\n H 0 0 0\n H 0 0 0.9\n\n"
    f"                         Standard orientation:\n{RULE} Center\n Number\n{RULE}"
    "      1          1           0        0.000000    0.000000    0.380000\n"
    f"      2          1           0        0.000000    0.000000   -0.380000\n{RULE}"
    f"       nuclear repulsion energy         {BOHR / 0.76:.10f} Hartrees.\n"
)
ORCA = (
    "                                 * O   R   C   A *\n"
    "|  1> * xyz 0 1\n|  2> H 0 0 0\n|  3> H 0 0 0.9\n|  4> *\n"
    f"CARTESIAN COORDINATES (ANGSTROEM)\n{RULE}  H  0.0  0.0  0.0\n  H  0.0  0.0  0.76\n\n"
    " Total Charge           Charge          ....    1\n"
    " Multiplicity           Mult            ....    2\n"
)


def check(geometry):
    (first, a), (second, b) = geometry.atoms
    assert (first, second, geometry.charge, geometry.spin) == ("H", "H", 1, 1)
    assert np.linalg.norm(np.subtract(a, b)) * BOHR == pytest.approx(0.76)


@pytest.mark.parametrize("text", [PSI4, GAUSSIAN, ORCA], ids=["psi4", "gaussian", "orca"])
def test_the_final_geometry_is_read_and_never_the_echo(read, text):
    check(read(text))


@pytest.mark.parametrize(
    "text, message",
    [
        (PSI4_START + psi4_geometry("  ==> Geometry <==\n", 0.76), "no converged optimization"),
        (GAUSSIAN + " nuclear repulsion energy 0.0000000000 Hartrees.\n", "nuclear repulsion"),
        (ORCA.replace("|  1>", "|  1> ! DKH2\n|  1>"), "relativistic"),
    ],
)
def test_doubts_are_reported(read, text, message):
    with pytest.warns(nosd.NosdWarning, match=message):
        check(read(text))


@pytest.mark.parametrize(
    "text, message",
    [
        (PSI4_ECHO, "Psi4.*no geometry"),
        ("Welcome to Q-Chem\n$molecule\n0 1\nHe 0 0 0\n$end\n", "QChem.*no geometry"),
        (PSI4_ECHO + psi4_geometry("  ==> Geometry <==\n", 0.76, "Gh(H)"), "ghost atoms"),
        (GAUSSIAN.replace(" H 0 0 0.9", " H-Bq 0 0 0.9"), "ghost atoms"),
        (GAUSSIAN + " #p hf field=z+10\n", "external field"),
        (ORCA.replace("|  4> *", "|  4> Q 1.0 0 0 3\n|  5> *"), "point charges"),
        (ORCA.partition(" Total Charge")[0], "`charge` and `spin`"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(nosd.InputError, match=message):
        read(text)


def test_the_masses_and_a_sign_of_constraints_are_kept(read):
    echo = PSI4_ECHO.replace("}\n", '}\nset frozen_distance "1 2"\n')
    table = psi4_geometry("  ==> Geometry <==\n", "0.76  2.014").replace("0.0\n", "0.0  1.008\n")
    geometry = read(echo + table)
    assert geometry.masses == (1.008, 2.014)
    assert [x.kind for x in geometry.constraints] == ["a constraint in an output file"]
    assert not read(PSI4).constraints


def test_a_missing_cclib_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "cclib.parser", None)
    with pytest.raises(nosd.InputError, match=r"output file of Psi4.*nosd_torch\[cclib\]"):
        read(PSI4)
