"""Recognise archives, binary files and text formats that are not read, to refuse them by name."""

import re
from pathlib import Path

from nosd_torch.errors import InputError

SIGNATURE_BYTES = 512

_UNPACK = "Unpack it, and pass the file that it holds."
_EXPORT = "Write a geometry or an FCIDUMP with the program that made it, and pass that."
_AS_TEXT = "Save its content as plain text."
_CONVERT = (
    "Convert the geometry to an XYZ file, for example with Open Babel or ASE, and state the "
    "charge and the spin."
)
_OWN_OUTPUT = (
    "Copy its atoms into an XYZ file and state the charge and the spin, or pass the program's "
    "output file."
)
_CRYSTAL = "To treat some of its atoms as a cluster, write them to an XYZ file."
_BUILD = "Make three-dimensional coordinates first, and save them as an XYZ file."

# A pattern for the first bytes, the name of the format, and the way out.
_BINARY_SIGNATURES = [
    (rb".{257}ustar[\0 ]", "a tar archive", _UNPACK),
    (rb"PK\x03\x04", "a zip archive (as .npz, .pt and office files are, too)", _UNPACK),
    (rb"BZh\d1AY&SY", "a bzip2 archive", _UNPACK),
    (rb"\xfd7zXZ\0", "an xz archive", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "a Zstandard archive", _UNPACK),
    (rb"\x04\x22\x4d\x18", "an LZ4 archive", _UNPACK),
    (rb"7z\xbc\xaf\x27\x1c", "a 7-Zip archive", _UNPACK),
    (rb"Rar!\x1a\x07", "a RAR archive", _UNPACK),
    (rb"\x1f[\x8b\x9d]", "an archive that is compressed twice, or with compress", _UNPACK),
    (rb"\x89HDF\r\n", "an HDF5 file, such as a PySCF checkpoint or a TREXIO file", _EXPORT),
    (rb"\x93NUMPY", "a NumPy array", "Load it, and pass it to Hamiltonian.from_arrays."),
    (rb"\x80[\x02-\x05]", "a Python pickle", _EXPORT),
    (rb"- of Ulm", "an ASE trajectory", _CONVERT),
    (rb"VjCD0100", "a ChemDraw drawing", _BUILD),
    (rb"\xff\xfe|(\0\0)?\xfe\xff", "a text in UTF-16 or UTF-32", "Save it as UTF-8."),
    (rb"%PDF-", "a PDF document", _AS_TEXT),
    (rb"\{\\rtf", "an RTF document", _AS_TEXT),
    (rb"\xd0\xcf\x11\xe0", "an office document", _AS_TEXT),
    (rb"\x89PNG|\xff\xd8\xff", "an image", _BUILD),
]
_BINARY_SUFFIXES = {
    ".chk": ("a Gaussian checkpoint", "Pass the job's output file."),
    ".rwf": ("a Gaussian scratch file", "Pass the job's output file."),
    ".gbw": ("an ORCA wavefunction", "Pass the job's output file, or convert it with orca_2mkl."),
    ".wfu": ("a Molpro wavefunction", "Pass the job's output file, or an FCIDUMP."),
    ".movecs": ("an NWChem orbital file", "Pass the job's output file."),
}

# A pattern for the start of a line, the name of the format, and the way out.
_TEXT_SIGNATURES = [
    (r"\$molecule\b", "a Q-Chem input", _OWN_OUTPUT),
    (r"\$(contrl|data)\b", "a GAMESS input or punch file", _OWN_OUTPUT),
    (r"&(gateway|seward)\b", "a Molcas input", _OWN_OUTPUT),
    (r"\*(cfour|aces2|craps)\b", "a CFOUR input", _CONVERT),
    (r"atomtypes\s*=|\*\*(dalton|dirac)\b", "a Dalton or DIRAC input", _OWN_OUTPUT),
    (r"\*\*\*,|geom(etry)?\s*=\s*\{", "a Molpro input", _OWN_OUTPUT),
    (r"task\s+(scf|dft|mp2|ccsd|tce|mcscf)\b|geometry\s+(units|noauto)",
     "an NWChem input", _OWN_OUTPUT),
    (r"engine\s+(adf|band|dftb)\b", "an ADF or AMS input", _OWN_OUTPUT),
    (r"&zmat\b", "a Jaguar input", _OWN_OUTPUT),
    (r"&(force_eval|subsys)\b", "a CP2K input", _CONVERT),
    (r"atomic_positions\b", "a Quantum ESPRESSO input", _CRYSTAL),
    (r"atom(_frac)?([ \t]+-?\d*\.\d+){3}[ \t]+[a-z]", "an FHI-aims geometry", _CONVERT),
    (r"number of atoms +i +\d", "a formatted Gaussian checkpoint", "Pass the job's output file."),
    (r"@<tripos>", "a Tripos MOL2 file", _CONVERT),
    (r"_atom_site[._]|_cell_length_a", "a CIF file", _CONVERT),
    (r"(primvec|primcoord)\s*$", "an XCrySDen file", _CRYSTAL),
    (r"torsdof\s+\d", "an AutoDock PDBQT file", _CONVERT),
    (r"(gaussian|gto) +\d+ mol orbitals|<number of nuclei>", "an AIM wavefunction file", _CONVERT),
    (r"\[molden format\]", "a Molden file without an [Atoms] section", _CONVERT),
    (r"(from|import)\s+(pyscf|psi4|ase|numpy)\b", "a Python script",
     "Scripts are never run. Write its atoms to an XYZ file, or use Hamiltonian.from_pyscf."),
    (r"\A\s*<(\?xml|cml|molecule|!doctype|html)", "an XML, CML or HTML file", _CONVERT),
    (r'\A\s*(\[\s*)?\{\s*"', "a JSON file, such as QCSchema or Chemical JSON", _CONVERT),
    (r"\A\s*inchi=", "an InChI string", _BUILD),
    (r"\Aversion https://git-lfs", "a Git LFS pointer", "Fetch the file itself with git lfs pull."),
    (r"(direct|cartesian|selective dynamics)[ \t]*\n[ \t]*-?\d*\.\d", "a VASP structure", _CRYSTAL),
    (r"\A.*\n.*\n([ \t]*-?\d+([ \t]+-?\d+\.\d+){3}( +1)?[ \t]*\n){4}[ \t]*\d+([ \t]+-?\d+\.\d+){4}",
     "a cube file", _CONVERT),
]  # fmt: skip
# Formats without a signature are known by their suffix, but only once reading them has failed.
_TEXT_SUFFIXES = {
    ".nw": ("an NWChem input", _OWN_OUTPUT),
    ".mop": ("a MOPAC input", _OWN_OUTPUT),
    ".arc": ("a MOPAC or Tinker archive", _CONVERT),
    ".txyz": ("a Tinker geometry", _CONVERT),
    ".gro": ("a GROMACS structure", _CONVERT),
    ".gen": ("a DFTB+ geometry", _CONVERT),
    ".smi": ("a SMILES string", _BUILD),
    ".smiles": ("a SMILES string", _BUILD),
}


def _refusal(path: Path, name: str, way_out: str) -> InputError:
    return InputError(f"{path} is {name}, which is not read. {way_out}")


def refuse_binary(path: Path, start: bytes) -> None:
    """Refuse a file whose first `SIGNATURE_BYTES`, after any gzip, are those of a binary format."""
    for pattern, name, way_out in _BINARY_SIGNATURES:
        if re.match(pattern, start, re.S):
            raise _refusal(path, name, way_out)


def not_text(path: Path) -> InputError:
    """The error for a binary file that has no known signature."""
    unknown = ("a binary file or a text in UTF-16 (it holds NUL bytes)", "Pass a text in UTF-8.")
    return _refusal(path, *_BINARY_SUFFIXES.get(path.suffix.lower(), unknown))


def refuse_foreign_text(path: Path, text: str) -> None:
    """Refuse a text that has the signature of a format that is not read."""
    for pattern, name, way_out in _TEXT_SIGNATURES:
        if re.search(rf"^[ \t]*(?:{pattern})", text, re.I | re.M):
            raise _refusal(path, name, way_out)


def refuse_foreign_suffix(path: Path) -> None:
    """Name the format of a file that could not be read, if its suffix tells it."""
    if path.suffix.lower() in _TEXT_SUFFIXES:
        raise _refusal(path, *_TEXT_SUFFIXES[path.suffix.lower()])
