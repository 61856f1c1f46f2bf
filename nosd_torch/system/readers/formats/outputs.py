"""The final geometry in the output file of a quantum chemistry program, as cclib parses it.

cclib reports neither ghost atoms nor anything around the molecule. The text is therefore searched
for signs of them, and the nuclear repulsion that it prints is compared with that of the atoms.
"""

import io
import logging
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from pyscf.data import elements, nist
from scipy.spatial.distance import pdist

from nosd_torch.errors import InputError
from nosd_torch.system.readers.atoms import Atom, Frame, Line
from nosd_torch.system.readers.constraints import Constraint
from nosd_torch.system.readers.formats import statements

logger = logging.getLogger(__name__)

# The name of cclib's parser, and a text that only that program's output has. Programs that quote
# others come before them.
_BANNERS = {
    "Psi4": r"Psi4: An Open-Source Ab Initio|==> (Input File|Geometry) <==",
    "ORCA": r"\* O   R   C   A \*|^CARTESIAN COORDINATES \(ANGSTROEM\)|^\|\s+1> ",
    "QChem": r"A Quantum Leap Into The Future Of Chemistry|^ *Welcome to Q-Chem",
    "NWChem": r"Northwest Computational Chemistry Package",
    "Molpro": r"PROGRAM SYSTEM MOLPRO",
    "DALTON": r"Dalton - An Electronic Structure Program",
    "GAMESSUK": r"G A M E S S - U K",
    "GAMESS": r"GAMESS VERSION =|Firefly \(PC GAMESS\)|Firefly version \d",
    "Molcas": r"This run of MOLCAS is using|^ *--- Start Module: ",
    "ADF": r"\*\s+Amsterdam Density Functional",
    "Jaguar": r"\|\s+Jaguar version \d",
    "MOPAC": r"^ *\*\*\s+MOPAC ?(20\d\d|v\d)",
    "Turbomole": r"\) : TURBOMOLE (V|rev)",
    "XTB": r"\|\s+x T B\s+\|",
    "Gaussian": r"Entering Gaussian System|Gaussian, Inc\.|^ +(Standard|Input) orientation:",
}
_SIGNS_OF_MORE = {
    "ghost atoms": r"\w-Bq\b|\bGh\(|^\|\s*\d+>\s*[a-z]{1,2}(\(\d+\))?\s*:\s|^ *@[a-z]{1,2}\s+-?\d",
    "point charges": (
        r"^ *Point Charges:|Background charge distribution|^\|\s*\d+>\s*(Q\s+[-+.\d]|%\s*pointch)"
        r"|^ *\$external_charges|external_potentials\s*=|External Potential Field"
        r"|Bq Structure Information"
    ),
    statements.FIELD: (
        r"^ *#.*\bfield\s*[=(]|An electric field of|^\|\s*\d+>[^#\n]*\befield\b"
        r"|\bperturb_h\s+(true|on|yes|1)|^ *\$multipole_field|^ *(INPUT CARD>)?\s*\$efield"
    ),
    statements.NUCLEAR_CHARGE: r"\(.{0,40}\bZnuc\s*=|^\|\s*\d+>[^#\n]*\d\s+Z\s*=",
    statements.EMBEDDING: r"^ *ONIOM: |^\|\s*\d+>\s*([a-z]{1,2}>|%qmmm)|coreless ECP center",
    "a periodic cell": r"Lengths of translation vectors",
}
_SIGNS_OF_MODELS = {
    statements.SOLVENT: r"Polarizable Continuum Model|CPCM SOLVATION MODEL|COSMO solvation",
    statements.RELATIVITY: (
        r"^ *(#|\|\s*\d+>\s*!).*\b(dkh\d?|zora|x2c)\b|^ *(set\s+)?relativistic\s+(x2c|dkh)"
    ),
}
_SIGN_OF_CONSTRAINTS = (
    r"^ *! .*\s(Frozen|Scan) +!|^\|\s*\d+>[^#\n]*(\bconstraints\b|\bscan\b|\d\$)"
    r"|^[^#\n]*\b(frozen|fixed|ranged)_(distance|bend|dihedral|cartesian)\W+\w"
)
# For these programs cclib takes the element from the nuclear charge, which a core potential lowers.
_ELEMENTS_FROM_CHARGES = ("Molpro", "DALTON")
_REPULSION = re.compile(r"nuclear repulsion(?: energy)?[ .:=]*(?:is +)?(\d+\.\d{4,})", re.I)
_REPULSION_TOLERANCE = 2e-3  # relative; it admits an optimizer's last step
_SAME_DISTANCE = 1e-4  # angstrom
_WAY_OUT = "Pass the job's input file, or write the geometry to an XYZ file."


def program_of(text: str) -> str | None:
    """The program whose output this is, under cclib's name for it, or None."""
    return next((name for name, x in _BANNERS.items() if re.search(x, text, re.M)), None)


def _parse(path: Path, program: str, text: str) -> Any:
    """cclib's data, with at least one geometry."""
    try:
        import cclib.parser
    except ImportError:
        raise InputError(
            f"{path} is an output file of {program}, and reading it needs cclib. Install it with "
            "pip install 'nosd_torch[cclib]', or write the final geometry to an XYZ file."
        ) from None
    # cclib takes Psi4's geometries only from below this heading, which the optimized one lacks.
    headed = re.sub(r"(?m)^(?=[ \t]*Final optimized geometry)", "  ==> Geometry <==\n", text)
    for version in dict.fromkeys([headed, text]):
        # cclib's parsers raise any kind of error on text that they do not expect.
        with suppress(Exception):
            # A stream keeps cclib from opening anything, as it would a name that looks like a URL.
            stream = io.StringIO(version + "\n\n")
            data = getattr(cclib.parser, program)(stream, loglevel=logging.CRITICAL).parse()
            if data.atomcoords[-1].shape == (len(data.atomnos), 3):
                return data
    raise InputError(
        f"{path} is an output file of {program}, in which cclib finds no geometry that it can "
        f"read. The input that it echoes is never used. {_WAY_OUT}"
    )


def _repulsion(numbers: Any, positions: Any) -> float:
    """The repulsion in hartree of charges (n,) at positions (n, 3) in angstrom."""
    products = np.outer(numbers, numbers)[np.triu_indices(len(numbers), 1)]
    return float((products * nist.BOHR / np.maximum(pdist(positions), _SAME_DISTANCE)).sum())


def _report_doubts(frame: Frame, data: Any, text: str) -> None:
    """Remark on why the last geometry may not be the system that the user has in mind."""
    remarks = frame.remarks
    for model, sign in _SIGNS_OF_MODELS.items():
        if re.search(sign, text, re.I | re.M):
            frame.report_left_out(model)
    first, last = data.atomcoords[0], data.atomcoords[-1]
    moved = not np.allclose(pdist(first), pdist(last), rtol=0, atol=_SAME_DISTANCE)
    converged = getattr(data, "optdone", None) or "Final optimized geometry" in text
    if hasattr(data, "scanparm") or hasattr(data, "scancoords"):
        remarks.append("the file holds a scan, of which the last geometry is used.")
    elif not converged and (moved or hasattr(data, "geovalues")):
        remarks.append("cclib finds no converged optimization in it. The last geometry is used.")
    core = getattr(data, "coreelectrons", 0)
    if np.any(core):
        frame.report_left_out(statements.CORE_POTENTIAL)
    if printed := _REPULSION.findall(text):
        own = [_repulsion(numbers, last) for numbers in (data.atomnos, data.atomnos - core)]
        if not np.isclose(own, float(printed[-1]), rtol=_REPULSION_TOLERANCE).any():
            remarks.append(
                f"its last nuclear repulsion is {float(printed[-1]):.6f} hartree, but the atoms "
                f"that were read have {own[0]:.6f}. The job had another geometry, or ghost atoms, "
                "point charges or core potentials, which are not taken from an output file."
            )


def read_output(path: Path, program: str, lines: list[Line]) -> list[Frame]:
    """One frame, with the last geometry, charge and multiplicity that `program` printed."""
    text = "\n".join(text for _, text in lines)
    signs = dict(_SIGNS_OF_MORE)
    if program in _ELEMENTS_FROM_CHARGES:
        signs["core potentials"] = r"\bECP\b"
    for what, sign in signs.items():
        if re.search(sign, text, re.I | re.M):
            raise InputError(
                f"{path} is an output file of {program} for a job with {what}, which cclib does "
                f"not report. {_WAY_OUT}"
            )
    data = _parse(path, program, text)
    if not all(0 < number < len(elements.ELEMENTS) for number in data.atomnos):
        raise InputError(f"{path} has ghost or dummy atoms that cclib cannot name. {_WAY_OUT}")
    atoms: list[Atom] = [
        (elements.ELEMENTS[number], tuple(position))
        for number, position in zip(data.atomnos, data.atomcoords[-1].tolist(), strict=True)
    ]
    frame = Frame(atoms, "angstrom")
    _report_doubts(frame, data, text)
    if len(masses := getattr(data, "atommasses", ())) >= len(atoms):
        frame.masses = {k: float(x) for k, x in enumerate(masses[-len(atoms) :]) if x > 0}
    if re.search(_SIGN_OF_CONSTRAINTS, text, re.I | re.M):
        frame.constraints.append(Constraint("a constraint in an output file"))
    if hasattr(data, "charge"):
        frame.charge = int(data.charge)
    else:
        frame.doubts["charge"] = "cclib finds no charge in it"
    if getattr(data, "mult", 0) > 0:
        frame.spin = int(data.mult) - 1
    else:
        frame.doubts["spin"] = "cclib finds no multiplicity in it"
    logger.info("%s is an output file of %s; its last geometry is used.", path, program)
    return [frame]
