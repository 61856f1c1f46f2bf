import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nosd_torch as nosd
from nosd_torch.system.readers.geometry import read_geometry

BODY = "O 0 0 0.1173\nH 0 0.7572 -0.4692\nH 0 -0.7572 -0.4692\n"
SPELLINGS = [
    "{:.8f}".format,
    lambda x: f"{x:.9E}".replace("E", "D"),
    lambda x: f"{x:.9e}".replace("e", "*^"),
    lambda x: f"{x:+.8f}".replace("-", "\u2212"),
    lambda x: f"{x:.8f}".replace(".", ","),
]


@given(
    symbols=st.lists(
        st.sampled_from([("H", 1), ("He", 2), ("C", 6), ("Cl", 17), ("I", 53)]),
        min_size=1,
        max_size=5,
    ),
    label=st.sampled_from(
        [lambda s, z: s.upper(), lambda s, z: s.lower(), lambda s, z: str(z), lambda s, z: s + "12"]
    ),
    spell=st.sampled_from(SPELLINGS),
    gap=st.sampled_from([" ", "\t", "   "]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig"]),
    header=st.sampled_from(["", "{}\n\n", " {} \nmade by hand\n", "\n{}\nenergy -1.5\n\n"]),
    ending=st.sampled_from(["", "\n", "\n\n\n"]),
    pack=st.booleans(),
)
def test_write_vary_and_read_back(
    tmp_path_factory, symbols, label, spell, gap, newline, encoding, header, ending, pack
):
    positions = np.random.default_rng(len(symbols)).normal(size=(len(symbols), 3)) * 3
    lines = [gap.join([label(*s), *map(spell, x)]) for s, x in zip(symbols, positions, strict=True)]
    data = (
        (header.format(len(lines)) + "\n".join(lines) + ending)
        .replace("\n", newline)
        .encode(encoding)
    )
    path = tmp_path_factory.mktemp("xyz") / "a.xyz"
    path.write_bytes(gzip.compress(data) if pack else data)
    atoms = read_geometry(path, unit="bohr").atoms
    assert [s for s, _ in atoms] == [s for s, _ in symbols]
    np.testing.assert_allclose([x for _, x in atoms], positions, atol=1e-7)


@pytest.mark.parametrize(
    "comment, expected",
    [
        ("1 2", (1, 1)),
        ("charge=-1 multiplicity=2", (-1, 1)),
        ("triplet water", (0, 2)),
        ("Charge: 2+", (2, None)),
    ],
)
def test_the_comment_line_is_used_and_reported(read, comment, expected):
    with pytest.warns(nosd.NosdWarning, match="from the comment line"):
        geometry = read(f"3\n{comment}\n{BODY}")
    assert (geometry.charge, geometry.spin) == expected


def test_flags_win(read):
    with pytest.warns(nosd.NosdWarning, match="using (charge|spin)=0"):
        geometry = read(f"3\n1 2\n{BODY}", charge=0, spin=0)
    assert (geometry.charge, geometry.spin) == (0, 0)


@pytest.mark.parametrize(
    "text, message",
    [
        (f"3\nspin=1\n{BODY}", "ambiguous about the spin"),
        (f"3\nwater cation\n{BODY}", "ambiguous about the charge"),
        (f"3\nin bohr\n{BODY}", "unit='bohr'"),
        (f"4\n\n{BODY}", "declares 4 atoms"),
        (f"2\n\n{BODY}", "more atoms"),
        (f"3\n\n{BODY}" * 2, "frame=1"),
        (f'3\nLattice="1 0 0 0 1 0 0 0 1"\n{BODY}', "crystal"),
        ("H 0 0 0\nH 0 0 0\n", "coincide"),
        ("H 0 0 0\nH 0 0 nan\n", "line 2"),
        ("H 0 0 0\nH 0 0 1+1\n", "line 2"),
        ("H 0 0 __import__('os').getpid()\n", "line 1"),
        ("Qq 0 0 0\n", "line 1"),
        ("", "empty"),
        ("1000000000\n\nH 0 0 0\n", "1 to 1000"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(nosd.InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    "length, unit, hint", [(1.4, "angstrom", "unit='bohr'"), (0.74, "bohr", "unit='angstrom'")]
)
def test_a_suspect_unit_warns(read, length, unit, hint):
    with pytest.warns(nosd.NosdWarning, match=hint):
        read(f"H 0 0 0\nH 0 0 {length}\n", unit=unit)
