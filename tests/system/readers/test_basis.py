import re
from pathlib import Path

import basis_set_exchange
import pytest
from pyscf import gto, scf
from pyscf.gto.basis.parse_nwchem import convert_basis_to_nwchem, convert_ecp_to_nwchem

import nosd_torch as nosd
from nosd_torch.errors import on_command_line
from nosd_torch.system.readers.basis import choose_basis

ATOMS = "Na 0 0 0\nH 0 0 1.9\n"
GAUSSIAN = "****\nH 0\nS 2 1.00\n 0.13D+01 0.4\n 0.2 0.7\nSP 1 1.2\n 0.5 1.0 1.0\n****\n"


@pytest.fixture
def energy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.xyz").write_text(ATOMS)

    def of(basis, text="", **options):
        (tmp_path / "my.bas").write_text(text)
        return nosd.Hamiltonian.from_xyz("a.xyz", basis, **options).reference_energy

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


def test_shells_of_equal_exponents_are_joined_without_changing_a_function(tmp_path):
    shells = [[0, [1.3, 0.4], [0.2, 0.7]], [0, [1.3, -0.9], [0.2, 0.5]], [1, [1.3, 1], [0.2, 1]]]
    (tmp_path / "my.nw").write_text(convert_basis_to_nwchem("H", shells))
    found = choose_basis(str(tmp_path / "my.nw"), None, ["H"]).shells
    ours, plain = (gto.M(atom="H 0 0 0; H 0 0.3 1", basis=x) for x in (found, {"H": shells}))
    assert (ours.nbas, plain.nbas) == (4, 6)
    assert ours.intor("int1e_nuc") == pytest.approx(plain.intor("int1e_nuc"), abs=1e-12)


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
        ("my.bas", "H1 S\n 1.0 1.0\nH2 S\n 2.0 1.0\n", "second set"),
        ("my.bas", "BASIS\nH S\n 1.0 1.0\nEND\n" * 2, "second set"),
        ("my.bas", GAUSSIAN * 2, "second set"),
        ("my.bas", 'BASIS "cd basis"\nH S\n 1.0 1.0\nEND\n', "orbital basis"),
        ("my.bas", "ECP\nNa S\n 2 1.0 1.0\nEND\n", "nelec"),
        ("my.bas", "ECP\nNa nelec 12\nEND\n", "does not have 12"),
        ("my.bas", "ECP\nNa nelec 10\nEND\n", "no terms"),
        ("gth-dzvp", "", "ecp='gth-pbe'"),
        ("1 exit(3)", "", "Unknown basis"),
    ],
)
def test_refusals(energy, basis, text, message):
    with pytest.raises(nosd.InputError, match=message):
        energy(basis, text)


def nwchem_shells(name, symbol):
    return convert_basis_to_nwchem(symbol, gto.basis.load(name, symbol))


@pytest.mark.parametrize("name", ['"ao basis" SPHERICAL', "SPHERICAL", "mine"])
@pytest.mark.parametrize("auxiliary", ["cd basis", "xc basis", "ri-mp2 basis"])
def test_an_auxiliary_block_is_left_out(tmp_path, name, auxiliary):
    text = f'BASIS "{auxiliary}"\nH P\n 2.0 1.0\nEND\nBASIS {name}\nH S\n 1.0 1.0\nEND\n'
    (tmp_path / "my.nw").write_text(text)
    assert choose_basis(str(tmp_path / "my.nw"), None, ["H"]).shells == {"H": [[0, [1.0, 1.0]]]}


def test_a_core_potential_from_a_file_of_its_own(energy):
    wanted = expected(basis="lanl2dz", ecp={"Na": "lanl2dz"})
    n_core, channels = gto.basis.load_ecp("lanl2dz", "Na")
    gaussian = ["NA 0", f"NA-ECP {len(channels) - 1} {n_core}"]
    for _, by_power in channels:
        rows = [f"{k} {a} {c}" for k, terms in enumerate(by_power) for a, c in terms]
        gaussian += ["s-d potential", str(len(rows)), *rows]
    Path("valence.nw").write_text("\n".join(nwchem_shells("lanl2dz", s) for s in ("H", "Na")))
    for text in (convert_ecp_to_nwchem("Na", [n_core, channels]), "\n".join(gaussian)):
        assert energy("valence.nw", text, ecp=Path("my.bas")) == wanted


@pytest.mark.parametrize(
    "basis, ecp, options",
    [
        ("ccecp-cc-pvdz", "bfd", {"ecp": "bfd"}),
        ("ccecp-cc-pvdz", "H:none", {"ecp": {"Na": "ccecp"}}),
        ("sto-3g", "None", {}),
        ("gth-szv", "gth-pade", {"pseudo": "gth-pade"}),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_chosen_core_potential(energy, basis, ecp, options):
    assert energy(basis, ecp=ecp) == expected(basis=basis, **options)


@pytest.mark.parametrize(
    "name, spelling, symbol, electrons",
    [
        ("ANO-RCC-VDZP", "ano_rcc_vdzp", "O", 8),
        ("6-31G-J", "6-31g-j", "C", 6),
        ("dhf-SVP", "dhfsvp", "I", 25),
        ("def2-SVP", "def2-svp", "Ce", 30),  # PySCF has this basis, but not for lanthanides
    ],
)
@pytest.mark.filterwarnings("ignore::nosd_torch.errors.NosdWarning")
def test_a_basis_of_the_exchange_comes_with_its_potential(name, spelling, symbol, electrons):
    text = basis_set_exchange.get_basis(name, [symbol], fmt="nwchem", header=False)
    shells, _, potential = text.partition("\nECP")
    ecp = {symbol: gto.basis.parse_ecp(potential)} if potential else {}
    tables = [choose_basis(spelling, None, [symbol]).tables(), {"basis": shells, "ecp": ecp}]
    ours, theirs = (gto.M(atom=symbol, spin=None, **x) for x in tables)
    assert ours.nelectron == electrons
    levels = [scf.hf.eig(scf.hf.get_hcore(x), x.intor("int1e_ovlp"))[0] for x in (ours, theirs)]
    assert levels[0] == pytest.approx(levels[1], rel=1e-8)


def test_a_family_of_pyscf_takes_a_missing_potential_from_the_exchange():
    with pytest.warns(nosd.NosdWarning, match="core potential"):
        assert choose_basis("ma-def2-svp", None, ["Ce"]).n_electrons("Ce") == 30


def test_doubtful_choices_of_a_core_potential_warn():
    with pytest.warns(nosd.NosdWarning, match="replaces 2 electrons of C"):
        assert choose_basis("cc-pvdz", "ccecp", ["C"]).n_electrons("C") == 4
    with pytest.warns(nosd.NosdWarning, match="no core potential for Fe"):
        assert choose_basis("def2-svp", "def2-svp", ["Fe"]).n_electrons("Fe") == 26


def test_a_valence_basis_without_its_potential_is_refused(energy):
    with on_command_line(), pytest.raises(nosd.InputError, match="core electrons of Na.*--ecp"):
        energy("Na:my.bas,H:sto-3g", nwchem_shells("ccecp-cc-pvdz", "Na"))
    with pytest.raises(nosd.InputError, match="core electrons of Na"):
        energy("lanl2dz", ecp="none")
    with pytest.raises(nosd.InputError, match="replaces 10 .* replaces 2"):
        energy("lanl2dz", ecp="Na:crenbl")
    with pytest.raises(nosd.InputError, match="Unknown core potential"):
        energy("lanl2dz", ecp="lanl")
    with pytest.raises(nosd.InputError, match="relativistic"):
        choose_basis("cc-pvtz-dk", None, ["Au"])


@pytest.mark.parametrize(
    "symbol, basis, potential",
    [
        ("Be", "ccecp-reg-cc-pvdz", "ccecp-reg"),
        ("Be", "qavg-vszps", "ecp-q-vszp"),
        ("Si", "ccECP_He_aug-cc-pVTZ", "ccecp-he"),
        ("Sr", "ccecp-28-cc-pvdz", "ccecp-28"),
        ("Sr", "ccecp-36-cc-pvdz", "ccecp-36"),
        ("H", "bfd-vdz", "bfd"),
        ("Zn", "cc-pwcvdz-pp", "cc-pvdz-pp"),
        ("Ag", "augccpvtzpp", "cc-pvtz-pp"),
        ("I", "def2-mtzvp", "def2-tzvp"),
        ("I", "ma-def2-svp", "ma-def2-svp"),
    ],
)
def test_a_basis_brings_its_own_potential(symbol, basis, potential):
    with pytest.warns(nosd.NosdWarning, match="core potential"):
        tables = choose_basis(basis, None, [symbol]).tables()
    assert tables["ecp"] == {symbol: gto.basis.load_ecp(potential, symbol)}


@pytest.mark.filterwarnings("ignore::nosd_torch.errors.NosdWarning")
@pytest.mark.parametrize(
    "basis, symbol, electrons",
    [("aug-cc-pvdz", "C", 6), ("aug-cc-pvdz-pp", "Zn", 20), ("ccecp-he-cc-pvdz", "Na", 9)],
)
def test_no_file_in_the_working_folder_is_read(tmp_path, monkeypatch, basis, symbol, electrons):
    monkeypatch.chdir(tmp_path)
    text = f"\nECP\n{symbol} nelec 4\n{symbol} ul\n2 1.0 open('evaluated','w').write('')\nEND\n"
    for name in ("cc-pvdz", "cc-pvdz-pp", "cc-pvdz-pp_", "ccecp-he", "ccecp"):
        Path(name).write_text(text)
    assert choose_basis(basis, None, [symbol]).n_electrons(symbol) == electrons
    with pytest.raises(nosd.InputError, match="both"):
        choose_basis(basis, "ccecp", [symbol])
    assert not Path("evaluated").exists()


# The electrons of C, Zn and I that each family treats. The first match counts, and
# every other basis is an all-electron one. None demands a refusal.
VALENCE = {
    "gth.*": (None, None, None),
    "ccecp.*|bfd.*": (4, 20, 7),
    "crenbl": (4, 20, 17),
    "sbkjc": (4, 20, 7),
    "crenbs": (None, 12, None),
    "qavgvszps": (4, 2, 7),
    "lanl.*": (6, 12, 7),
    "stuttgartrsc": (None, 20, None),
    "stuttgart.*": (4, 2, 7),
    "(aug)?ccp.*zpp": (None, 20, 25),
    "(ma)?def2.*|pobtzvp": (6, 30, 25),
    "minao|pob.*rev2": (6, 30, None),
}
# PySCF cannot read BFD's potential for zinc, and relativistic contractions miss iodine's 1s.
MAY_BE_REFUSED = {"Zn": "bfd.*", "I": "ano|anorcc|.*dk[h3]?"}
AUXILIARY = ".*(fit|ri)|weigend.*|demon|ahlrichs|sapgrasp.*"


@pytest.mark.filterwarnings("ignore")
def test_every_basis_gives_the_right_electrons_or_a_refusal(monkeypatch):
    monkeypatch.setattr("pyscf.gto.basis.bse.basis_set_exchange", None)  # its search is slow
    accepted, wrong = 0, []
    for name in [*gto.basis.ALIAS, *gto.basis.GTH_ALIAS]:
        if re.fullmatch(AUXILIARY, name) or "_" in name:  # PySCF cannot look such a name up
            continue
        counts = next((v for k, v in VALENCE.items() if re.fullmatch(k, name)), (6, 30, 53))
        for symbol, count in zip(("C", "Zn", "I"), counts, strict=True):
            try:
                chosen = choose_basis(name, None, [symbol])
            except nosd.InputError as error:
                excused = count is None or re.fullmatch(MAY_BE_REFUSED.get(symbol, ""), name)
                if not excused and "no functions" not in str(error):
                    wrong.append((name, symbol, str(error)))
                continue
            accepted += 1
            found = gto.M(atom=symbol, spin=None, verbose=0, **chosen.tables()).nelectron
            if not found == chosen.n_electrons(symbol) == count:
                wrong.append((name, symbol, found))
    assert not wrong
    assert accepted > 300
