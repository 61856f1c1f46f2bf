"""A sector is a value, from which its label, its term symbol and its option follow."""

import pytest

import nosd_torch as nosd
from nosd_torch.ansatz.sector import Sector, migrated_sector
from tests import systems

SECTORS = {
    "no projection": Sector(),
    "A1 of C2v, even S, real": Sector("C2v", "A1", spin_parity="even", form="real"),
    "Ag of D2h, C4z=-1, S=1.5": Sector("D2h", "Ag", (("C4z", -1 + 0j),), total_spin=1.5),
    "T0=0.25turn, T1=+1, odd S": Sector(None, None, (("T0", 1j), ("T1", 1 + 0j)), None, "odd"),
    "partly projected": Sector(form="partial"),
}


@pytest.mark.parametrize("label, sector", SECTORS.items())
def test_a_sector_has_its_label_and_survives_storage(label, sector):
    assert sector.label == label
    assert Sector.from_json(sector.to_json()) == sector
    old = migrated_sector(label)
    assert old.label == label and (old.irrep, old.total_spin) == (sector.irrep, sector.total_spin)


@pytest.mark.parametrize(
    "sector, multiplicity, momentum, term",
    [
        (Sector("C2v", "B1"), 3, None, "³B₁"),
        (Sector("D2h", "B1g"), 3, 0, "³Σg⁻"),
        (Sector("C2v", "B2"), 2, 1, "²Π"),
        (Sector("ORBSYM", "4"), 1, None, "singlet, irrep 4"),
        (Sector(characters=(("T0", -1 + 0j),)), 12, None, "state of multiplicity 12, T0=-1"),
    ],
)
def test_term_symbols(sector, multiplicity, momentum, term):
    assert sector.term(multiplicity, momentum) == term


@pytest.mark.parametrize("name", ["odd spin", "complex momentum"])
def test_the_option_of_a_sector_asks_for_that_sector(name):
    ham, psi = systems.form(name)
    sector = psi.projector.sector
    options = {"irrep": sector.irrep_option, "spin_parity": sector.spin_parity}
    assert nosd.SlaterSum.from_reference(ham, 1, **options).projector.key == psi.projector.key
