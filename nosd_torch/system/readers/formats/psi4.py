"""Input files of Psi4, and bare molecules in its notation, which include plain Z-matrices.

A Psi4 input is a Python script, and is never run. The reader follows the plain statements that
change a molecule, and keeps each state of it that a calculation would see.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from nosd_torch.system.readers.atoms import Frame, Line, LineError
from nosd_torch.system.readers.constraints import Constraint
from nosd_torch.system.readers.formats import statements
from nosd_torch.system.readers.formats.statements import Vocabulary, charge_and_spin, uncommented
from nosd_torch.system.readers.formats.zmatrix import is_zmatrix, read_block
from nosd_torch.system.readers.text import parse_number

SIGNATURE = re.compile(r"\s*molecule\b\s*(\w*)\s*\{", re.I)
_OPTION = re.compile(r"\s*(symmetry\b.*|no_?com|no_?reorient|units?[\s=]+(\S+))\s*", re.I)
_CALCULATION = re.compile(
    r"\b(?:energy|gradient|hessian|optimize|opt|frequency|frequencies|freq|properties|prop)\s*\("
)
_ARGUMENTS = r"return_wfn|molecule|dertype|ref_wfn|ref_gradient|properties|return_history|engine"
_HARMLESS_STATEMENT = re.compile(
    r"(memory|import|from)\s.*|basis\b.*\{.*|\w+\s*=\s*([-+\d.e]+|['\"][\d\s.xyzXYZ'\"-]*)"
    r"|(psi4\.)?(core\.)?(print\w*|compare_\w+|clean\w*|set_memory|set_num_threads|set_output_file"
    r"|molden|fchk|fcidump|oeprop|cubeprop)\s*\(.*"
    r"|\w+\.(update_geometry|print_\w+|reset_point_group|fix_orientation|fix_com)\(.*",
    re.S,
)
_N_ATOMS = {"cartesian": 1, "distance": 2, "bend": 3, "dihedral": 4}
_CONSTRAINT = (
    r"(frozen|fixed|ranged|ext_force)_(cartesian|distance|bend|dihedral|oofp)"
    r"|freeze_(?:intrafrag|interfrag|all_dihedrals)"
)
_QUOTED = r"""[\s(]*["']+([^"']*)["']"""
_SETTINGS = Vocabulary(
    refused={
        r"perturb_h (?!false|off|no|0).*": statements.FIELD,
        r"(pe|extern) (?!false|off|no|0).*": statements.EMBEDDING,
    },
    reported={
        r"(pcm|ddx) (?!false|off|no|0).*": statements.SOLVENT,
        r"relativistic (?!no).*": statements.RELATIVITY,
    },
    harmless=(
        r"(\w*basis\w*|reference|\w+_type|\w*convergence|\w*maxiter|guess\w*|freeze_core|puream"
        r"|print\w*|num_roots|roots_per_irrep|(frozen|restricted)_[du]occ|active|diis\w*|soscf\w*"
        r"|dft_\w+|damping_\w+|ints_tolerance|stability_analysis|opt_coordinates|full_hess_every"
        rf"|qc_module|cachelevel|perturb_\w+|pe|pcm|ddx|relativistic|{_CONSTRAINT}) .*"
    ),
)


@dataclass
class _Molecule:
    """A molecule block, as later statements have changed it."""

    lines: list[Line]
    variables: dict[str, float] = field(default_factory=dict)
    electrons: dict[str, Any] = field(default_factory=dict)  # a new "charge" or "spin"
    frames: list[Frame] = field(default_factory=list)

    def record(self) -> None:
        """Add the present state to `frames`, unless it is there."""
        frame = replace(_frame(self.lines, self.variables), **self.electrons)
        if frame not in self.frames:
            self.frames.append(frame)


def is_bare_molecule(lines: list[Line]) -> bool:
    """Whether the lines are a Z-matrix, or hold what only a molecule block of Psi4 would."""
    filled = [x for x in uncommented(lines, "#") if x[1].strip()]
    if not filled or filled[0][1].strip().isdecimal():  # the count of an XYZ file
        return False
    if any(_OPTION.fullmatch(text) or text.strip() == "--" for _, text in filled):
        return True
    return is_zmatrix(filled[1:] if charge_and_spin(filled[0][1]) else filled)


def _frame(lines: list[Line], variables: dict[str, float]) -> Frame:
    """Fragments add their charges and, as in Psi4, their spins, unless a total stands first."""
    block: list[Line] = []
    stated: list[tuple[int, int]] = []
    unit = total = None
    fragment_is_stated = False
    for number, text in lines:
        found = charge_and_spin(text)
        if (found or text.strip() == "--") and stated and not block:
            total = stated[0]
        if option := _OPTION.fullmatch(text):
            if option[2] and not (unit := statements.unit_named(option[2])):
                raise LineError(
                    number, f"the unit {option[2][:40]!r} is not known. Use angstrom or bohr."
                )
        elif text.strip() == "--":
            fragment_is_stated = False
        elif found:
            if fragment_is_stated and block:
                raise LineError(number, "this is a second charge and multiplicity. Keep one.")
            fragment_is_stated = True
            stated.append(found)
        elif text.strip():
            block.append((number, text))
    frame = read_block(block, variables)
    frame.unit = unit
    if stated:
        frame.charge, frame.spin = total or map(sum, zip(*stated, strict=True))
    return frame


def read_bare_molecule(lines: list[Line]) -> list[Frame]:
    """The one frame of a file that holds nothing but a molecule."""
    frame = _frame(uncommented(lines, "#"), {})
    if frame.charge is None and frame.unit is None:  # comments then count, as in an XYZ file
        frame.comment = " ".join(text for _, text in lines if text.lstrip().startswith("#"))
    return [frame]


def _statements(lines: list[Line]) -> Iterator[list[Line]]:
    """The lines of each statement, which lasts until its brackets and quotes are closed."""
    statement: list[Line] = []
    depth, is_quoted = 0, False
    for number, text in lines:
        if SIGNATURE.match(text) and statement:
            break
        code = re.sub(r"'[^']*'|\"[^\"]*\"", "", text)
        depth += len(re.findall(r"[(\[{]", code)) - len(re.findall(r"[)\]}]", code))
        if text.strip():
            statement.append((number, text))
        is_quoted ^= text.count('"""') % 2 == 1
        if statement and depth <= 0 and not is_quoted:
            if len(statement) == 1 and ";" in code and "{" not in code:
                indent = text[: len(text) - len(text.lstrip())]
                yield from ([(number, indent + x.strip())] for x in text.split(";") if x.strip())
            else:
                yield statement
            statement = []
            depth = 0
    if statement:
        raise LineError(statement[0][0], "no brace or bracket closes what opens here. Add one.")


def _inside_braces(statement: list[Line]) -> list[Line]:
    text = "\n".join(text for _, text in statement).partition("{")[2].rpartition("}")[0]
    return list(zip((number for number, _ in statement), text.split("\n"), strict=False))


def _settings(statement: list[Line]) -> list[str]:
    """The settings of "set [module] key value" or of a block of them, each as "key value"."""
    if "{" in statement[0][1]:
        rows = [text for _, text in _inside_braces(statement) if re.match(r"\s*[A-Za-z]", text)]
        return [" ".join(row.replace("=", " ").split()) for row in rows]
    words = statement[0][1].replace("=", " ").split()[1:]
    names_module = len(words) > 2 and words[1][0].isalpha()
    return [" ".join(words[1:] if names_module else words)]


def _change(molecule: _Molecule, line: Line, text: str, conditional: bool) -> None:
    """Follow "name.R = 1.0", or a call that sets a variable, the charge or the multiplicity."""
    text = re.sub(r"""set_variable\(\s*['"](\w+)['"]\s*,(.*)\)""", r"\1=\2", text)
    match = re.fullmatch(r"\w+\.(\w+)\s*(?:=(.*)|\((.*)\))", text)
    value = parse_number((match[2] or match[3] or "").strip()) if match else None
    if match and value is not None and not conditional:
        if match[2]:
            molecule.variables[match[1].lower()] = value
            return
        if match[1] == "set_molecular_charge" and value.is_integer():
            molecule.electrons["charge"] = int(value)
            return
        if match[1] == "set_multiplicity" and value.is_integer() and value > 0:
            molecule.electrons["spin"] = int(value) - 1
            return
    raise LineError(
        line[0],
        f"{text[:60]!r} changes the molecule in a way that only Psi4 can follow, as Python is not "
        "evaluated here. Write the result into the molecule block, or pass Psi4's output file.",
    )


def _constraints(text: str) -> Iterator[Constraint]:
    """The constraints among the optimizer's options. Their text may stand in a variable."""
    option = rf"""\b(?:{_CONSTRAINT})\b["']?[\s=:]*(?:\$?(\w+)|{_QUOTED})?"""
    for match in re.finditer(option, text):
        how, coordinate, name, listed = match.groups()
        if name and (assigned := re.findall(rf"\b{name}\s*={_QUOTED}", text[: match.start()])):
            listed = assigned[-1]
        count = _N_ATOMS.get(coordinate, 0)
        last = r" ([xyz]+)" if count == 1 else r" (-?\d+\.?\d*)" if how == "fixed" else "()"
        entry = rf"((?: \d{{1,4}}){{{count}}}){last}"
        words = "".join(f" {word}" for word in re.findall(r"[^\s,()]+", listed or "?"))
        if count and how in ("frozen", "fixed") and re.fullmatch(f"(?:{entry})*", words):
            for atoms, value in re.findall(entry + r"(?!\S)", words):
                if count == 1:
                    yield Constraint.on_position(int(atoms) - 1, value)
                else:
                    yield Constraint.on_coordinate(atoms.split(), 1, parse_number(value))
        elif name not in ("false", "off", "no", "0"):
            yield Constraint("Psi4's option " + re.split(r"\W", match[0])[0])


def read_psi4(lines: list[Line]) -> list[Frame]:
    """One frame for each state of each molecule that is calculated, or that the file ends with."""
    molecules: list[_Molecule] = []
    named: dict[str, _Molecule] = {}
    active = None
    settings: list[str] = []
    unknown: list[str] = []
    in_block = False  # a loop or a condition, where a statement may run many times or never
    lines = uncommented(lines, "#")
    for statement in _statements(lines):
        number, first = statement[0]
        text = " ".join(row.strip() for _, row in statement)
        in_block = text.endswith(":") or (in_block and first[0].isspace())
        changed = re.search(
            r"\b(\w+)\.(\w+\s*[-+*/]?=(?!=)|(set_\w+|scale|(de)?activate_\w+)\()", text
        )
        if start := SIGNATURE.match(first):
            active = named[start[1]] = _Molecule(_inside_braces(statement))
            molecules.append(active)
        elif re.match(r"set\b[^_(]", text, re.I):
            settings += _settings(statement)
        elif re.search(r"external_potential|\bQMMM|\bEXTERN\b|ExternalPotential", text):
            raise LineError(number, statements.unsupported("an external potential in Python code"))
        elif changed and changed[1] in named:
            _change(named[changed[1]], statement[0], text, in_block)
        elif (chosen := re.fullmatch(r"activate\(\s*(\w+)\s*\)", text)) and chosen[1] in named:
            active = named[chosen[1]]
        elif _CALCULATION.search(text):
            chosen = re.search(r"\bmolecule\s*=\s*(\w+)", text)
            if target := (named.get(chosen[1]) if chosen else active):
                target.record()
            arguments = re.findall(r"[(,]\s*(\w+)\s*=", text[text.index("(") :])
            unknown += [x for x in arguments if not re.fullmatch(_ARGUMENTS, x)]
        elif not _HARMLESS_STATEMENT.fullmatch(text):
            unknown.append(text)
    for molecule in molecules:
        molecule.record()
    frames = [frame for molecule in molecules for frame in molecule.frames]
    constraints = list(_constraints("\n".join(text.lower() for _, text in lines)))
    for frame in frames:
        frame.constraints += constraints
        _SETTINGS.review(frame, settings)
        frame.report_unknown(unknown)
    return frames
