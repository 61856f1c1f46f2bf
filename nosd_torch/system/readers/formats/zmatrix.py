"""A block of atoms as programs take it: Cartesian or internal, with named values and dummies."""

import math
import re
from collections.abc import Collection, Mapping
from itertools import islice

import numpy as np

from nosd_torch.limits import MAX_ATOMS
from nosd_torch.system.readers.atoms import Frame, Line, LineError, element, no_atom
from nosd_torch.system.readers.constraints import KINDS, Constraint
from nosd_torch.system.readers.text import parse_number
from nosd_torch.system.types import Array

_DUMMY = re.compile(r"(xx?|da)\d*|-1|0", re.I)
_NAME = re.compile(r"[a-z_]\w*", re.I)
_ELECTRONS = re.compile(r"\w*(charge|chrg|mult|spin)\w*")
_DEGENERATE = 1e-6  # a length or a sine below which atoms coincide or lie on a line
HEADING = re.compile(r"\s*(variables|constants):?\s*", re.I)


def _words(text: str) -> list[str]:
    return re.split("[#!]", text)[0].replace(",", " ").replace("=", " ").split()


def is_zmatrix(lines: list[Line]) -> bool:
    """Whether the lines that are not blank start with a bare atom, and one bonded to it."""
    rows = list(islice(filter(None, (_words(text) for _, text in lines)), 2))
    if not rows or len(rows[0]) != 1 or not (element(rows[0][0]) or _DUMMY.fullmatch(rows[0][0])):
        return False
    is_bonded = all(len(x) == 3 and x[1].lower() in ("1", rows[0][0].lower()) for x in rows[1:])
    return is_bonded and not rows[0][0].isdecimal()


def _direction(vector: Array) -> Array:
    return vector / np.linalg.norm(vector)


def _placed(line: Line, anchors: list[Array], values: list[float]) -> Array:
    """The point at a distance from the first anchor, an angle to the second, and a dihedral."""
    if not anchors:
        return np.zeros(3)
    if values[0] <= 0 or any(np.linalg.norm(a - anchors[0]) < _DEGENERATE for a in anchors[1:]):
        raise LineError(line[0], "a distance must be positive, and refer to distinct atoms.")
    if len(anchors) == 1:
        return anchors[0] + [0, 0, values[0]]
    angle, dihedral = map(math.radians, [*values, 0.0][1:3])
    axis = _direction(anchors[1] - anchors[0])
    if abs(math.sin(angle)) < _DEGENERATE:
        return anchors[0] + values[0] * math.cos(angle) * axis
    side = anchors[2] - anchors[1] if len(anchors) == 3 else np.eye(3)[np.abs(axis).argmin()]
    side = side - (side @ axis) * axis
    if np.linalg.norm(side) < _DEGENERATE:
        raise LineError(
            line[0], "the dihedral refers to three atoms on a line. Add a dummy atom X beside them."
        )
    side = _direction(side)
    across = math.cos(dihedral) * side - math.sin(dihedral) * np.cross(axis, side)
    return np.asarray(anchors[0] + values[0] * (math.cos(angle) * axis + math.sin(angle) * across))


def _name(word: str) -> str:
    """A variable's name, without a sign or the mark of a frozen value."""
    return word.lstrip("+-").strip("$").lower()


def _value(line: Line, word: str, named: dict[str, float]) -> float:
    number, name = parse_number(word.strip("$")), _name(word)
    if number is None and name not in named:
        raise LineError(
            line[0],
            f"{word[:40]!r} is no number, and no line gives its value. Formulas are not evaluated.",
        )
    return number if number is not None else named[name] * (-1 if word[0] == "-" else 1)


def _anchor(line: Line, word: str, labels: list[str]) -> int:
    if re.fullmatch(r"\d{1,5}", word, re.A) and 1 <= int(word) <= len(labels):
        return int(word) - 1
    if labels.count(word.lower()) != 1:
        raise LineError(line[0], f"{word[:40]!r} does not name one earlier atom. Use its number.")
    return labels.index(word.lower())


def _definition(words: list[str]) -> tuple[str, float] | None:
    """The name and the value, if the words define a variable."""
    if len(words) != 2 or not _NAME.fullmatch(_name(words[0])):
        return None
    value = parse_number(words[1])
    return None if value is None else (_name(words[0]), value)


def _frozen(rows: list[int], is_real: list[bool], axis: str = "") -> Constraint:
    """The coordinate of these rows of a block, whose dummy atoms have no index in the frame."""
    if not all(is_real[row] for row in rows):
        return Constraint("a frozen coordinate of a dummy atom")
    atoms = tuple(sum(is_real[:row]) for row in rows)
    return Constraint.on_position(atoms[0], axis) if axis else Constraint(KINDS[len(atoms)], atoms)


def read_block(
    lines: list[Line], later: Mapping[str, float] | None = None, constants: Collection[str] = ()
) -> Frame:
    """A frame with the atoms of these lines, without the dummy atoms.

    A line of a name and a number defines a variable. `later` holds values that replace these.
    A coordinate is frozen if it has a "$" at one end, or if `constants` holds its text.
    """
    frame = Frame()
    constants = set(map(_name, constants))
    named: dict[str, float] = {}
    rows = []
    for line in lines:
        words = _words(line[1])
        if definition := _definition(words):
            name, value = definition
            if named.get(name, value) != value:
                frame.remarks.append(f"{words[0]} is set more than once. Its last value is used.")
            named[name] = value
            constants |= {name} if "$" in words[0] else set()
        elif words and not HEADING.fullmatch(line[1]):
            rows.append((line, words))
    named.update(later or {})
    used = {_name(word) for _, words in rows for word in words[1:]}
    if unused := [name for name in named if name not in used]:
        frame.remarks.append(
            f"no atom uses the value of {', '.join(unused)[:80]}, so it is ignored."
        )
    for name in filter(_ELECTRONS.fullmatch, unused):
        reason = f"{name} is set like a variable, which has no effect"
        frame.doubts["charge" if "ch" in name else "spin"] = reason

    def is_frozen(word: str) -> bool:
        return "$" in word or _name(word) in constants

    labels: list[str] = []
    points: list[Array] = []
    is_real = [element(words[0]) is not None for _, words in rows]
    frame.has_dummies = not all(is_real)
    for row, (line, (label, *rest)) in enumerate(rows):
        if not (is_real[row] or _DUMMY.fullmatch(label)) or row > 2 * MAX_ATOMS:
            raise no_atom(line)
        if len(rest) == 7 and rest[6] == "0":  # Gaussian's mark of a dihedral
            rest.pop()
        if len(rest) == 3:
            points.append(np.array([_value(line, word, named) for word in rest]))
            if axes := "".join(x for x, y in zip("xyz", rest, strict=True) if is_frozen(y)):
                frame.constraints.append(_frozen([row], is_real, axes))
        elif len(rest) == 2 * min(3, row):
            anchors = [_anchor(line, word, labels) for word in rest[::2]]
            values = [_value(line, word, named) for word in rest[1::2]]
            points.append(_placed(line, [points[k] for k in anchors], values))
            frame.constraints += [
                _frozen([row, *anchors[:count]], is_real)
                for count, word in enumerate(rest[1::2], 1)
                if is_frozen(word)
            ]
        else:
            raise no_atom(line)
        labels.append(re.sub(r"(?<=\w)@.*", "", label.lower()))
        if is_real[row]:
            frame.add_atom(line, label, [repr(x) for x in points[-1].tolist()])
    return frame
