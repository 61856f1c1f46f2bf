"""Archives, binary files and formats that are not read are refused by name, by every entry."""

import bz2
import lzma
import shutil

import h5py
import numpy as np
import pytest

import nosd_torch as nosd
from nosd_torch.system.readers.fcidump import read_fcidump
from nosd_torch.system.readers.geometry import read_geometry
from nosd_torch.system.readers.kind import input_kind

FCIDUMP = "&FCI NORB=1,NELEC=2 /\n0.5 1 1 1 1\n-1.0 1 1 0 0\n0.0 0 0 0 0\n"
H2 = "H 0.0 0.0 0.0\nH 0.0 0.0 0.74\n"
CUBE = "a\nb\n 1 0.0 0.0 0.0\n 1 1.0 0.0 0.0\n 1 0.0 1.0 0.0\n 1 0.0 0.0 1.0\n 2 2.0 0.0 0.0 0.0\n"


def refused(path, message):
    for entry in (input_kind, read_geometry, read_fcidump):
        with pytest.raises(nosd.InputError, match=message):
            entry(path)


@pytest.mark.parametrize(
    "kind, name", [("tar", "tar"), ("gztar", "tar"), ("zip", "zip"), ("xztar", "xz")]
)
def test_archives(tmp_path, kind, name):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/FCIDUMP").write_text(FCIDUMP)
    archive = shutil.make_archive(tmp_path / "a.fcidump", kind, tmp_path / "in")
    refused(tmp_path / archive, f"{name} archive.*Unpack")


def test_binary_files(tmp_path):
    np.save(tmp_path / "a.npy", np.eye(2))
    h5py.File(tmp_path / "a.h5", "w").close()
    (tmp_path / "a.bz2").write_bytes(bz2.compress(H2.encode()))
    (tmp_path / "a.xz").write_bytes(lzma.compress(H2.encode()))
    for name in ("a.gbw", "a.bin"):
        (tmp_path / name).write_bytes(bytes(range(9)) + bytes(99))
    names = {
        "npy": "NumPy",
        "h5": "HDF5",
        "bz2": "bzip2",
        "xz": "xz",
        "gbw": "ORCA",
        "bin": "binary",
    }
    for suffix, name in names.items():
        refused(tmp_path / f"a.{suffix}", f"is an? {name}")


@pytest.mark.parametrize(
    "text, name",
    [
        (f"$molecule\n0 1\n--\n0 1\n{H2}$end\n", "Q-Chem"),
        (" $CONTRL SCFTYP=RHF $END\n $DATA\nt\nC1\nH 1.0 0 0 0\n $END\n", "GAMESS"),
        (f"start h2\ngeometry\nsymmetry c1\n{H2}end\ntask scf\n", "NWChem"),
        (f"geometry={{\n{H2}}}\nhf\n", "Molpro"),
        ("H\nH 1 R\n\nR=0.74\n\n*CFOUR(CALC=SCF,CHARGE=1)\n", "CFOUR"),
        ("@<TRIPOS>MOLECULE\nh2\n", "MOL2"),
        ("data_a\nloop_\n_atom_site.id\nATOM   1    N N   . MET A 1 1\n", "CIF"),
        ("H\n1.0\n3 0 0\n0 3 0\n0 0 3\nH\n1\nDirect\n0.0 0.0 0.0\n", "VASP"),
        (CUBE, "cube"),
        ("t\nSP RHF STO-3G\nNumber of atoms      I      2\n", "Gaussian checkpoint"),
        ('{"symbols": ["He"], "geometry": [0, 0, 0]}', "JSON"),
        (f"from pyscf import gto\nmol = gto.M(atom='''\n{H2}''')\n", "Python script"),
    ],
)
def test_text_formats(tmp_path, text, name):
    (tmp_path / "input").write_text(text)
    refused(tmp_path / "input", f"{name}.*which is not read")


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-32"])
def test_a_wide_encoding_is_named(tmp_path, encoding):
    (tmp_path / "input").write_text(H2, encoding)
    refused(tmp_path / "input", "UTF-16.*UTF-8")


def test_a_comment_may_be_in_a_legacy_code_page(tmp_path):
    (tmp_path / "input").write_text(f"2\nR = 0.74 \u00c5\n{H2}", "latin-1")
    assert len(read_geometry(tmp_path / "input").atoms) == 2


def test_a_suffix_names_only_a_file_that_cannot_be_read(tmp_path):
    (tmp_path / "a.smi").write_text("CCO ethanol\n")
    with pytest.raises(nosd.InputError, match="SMILES"):
        read_geometry(tmp_path / "a.smi")
    (tmp_path / "a.smi").write_text(H2)
    assert len(read_geometry(tmp_path / "a.smi").atoms) == 2


@pytest.mark.parametrize(
    "name, text, kind",
    [("a.xyz", FCIDUMP, "fcidump"), ("a", H2, "geometry"), ("FCIDUMP", "0.5 1 1 1 1", "fcidump")],
)
def test_the_kind_of_input(tmp_path, name, text, kind):
    (tmp_path / name).write_text(text)
    assert input_kind(tmp_path / name) == kind
