import pytest
from pyscf import gto, scf
from pyscf.gto.basis.parse_nwchem import convert_basis_to_nwchem, convert_ecp_to_nwchem

import nosd_torch as nosd

ATOMS = "Na 0 0 0\nH 0 0 1.9\n"
GAUSSIAN = "****\nH 0\nS 2 1.00\n 0.13D+01 0.4\n 0.2 0.7\nSP 1 1.2\n 0.5 1.0 1.0\n****\n"


@pytest.fixture
def energy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.xyz").write_text(ATOMS)

    def of(basis, text=""):
        (tmp_path / "my.bas").write_text(text)
        return nosd.Hamiltonian.from_xyz("a.xyz", basis).reference_energy

    return of


def expected(**options):
    return pytest.approx(scf.RHF(gto.M(atom=ATOMS, verbose=0, **options)).kernel(), abs=1e-7)


def test_by_element(energy):
    wanted = expected(basis={"Na": "sto-3g", "H": "6-31g(d,p)"})
    assert energy("h:6-31g(d,p), Na:sto-3g") == wanted
    assert energy("default:sto-3g,H:6-31g(d,p)") == wanted


def test_an_nwchem_file_with_a_core_potential(energy):
    shells = [convert_basis_to_nwchem(s, gto.basis.load("lanl2dz", s)) for s in ("H", "Na")]
    potential = convert_ecp_to_nwchem("Na", gto.basis.load_ecp("lanl2dz", "Na"))
    text = "\n".join(['BASIS "ao basis" PRINT', *shells, "END", "ECP", potential, "END"])
    assert energy("my.bas", text) == expected(basis="lanl2dz", ecp={"Na": "lanl2dz"})


def test_a_gaussian_file_for_one_element(energy):
    shells = [[0, [1.3, 0.4], [0.2, 0.7]], [0, [0.72, 1.0]], [1, [0.72, 1.0]]]
    assert energy("Na:sto-3g,H:my.bas", GAUSSIAN) == expected(basis={"Na": "sto-3g", "H": shells})


@pytest.mark.parametrize(
    "basis, text, message",
    [
        ("H:sto-3g", "", "none for Na"),
        ("H:sto-3g,Qq:sto-3g", "", "no element"),
        ("my.bas", GAUSSIAN, "no functions for Na"),
        ("my.bas", "H S\n 1.0 exit(3)\n", "line 2"),
        ("my.bas", "H S\n -1.0 1.0\n", "positive"),
        ("my.bas", GAUSSIAN.replace("S 2", "S 3"), "line 3"),
    ],
)
def test_refusals(energy, basis, text, message):
    with pytest.raises(nosd.InputError, match=message):
        energy(basis, text)
