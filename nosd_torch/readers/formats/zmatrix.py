"""A block of atoms as programs take it: Cartesian or internal, with named values and dummies."""

import math
import re

import numpy as np
from numpy.typing import NDArray

from nosd_torch.limits import MAX_ATOMS
from nosd_torch.readers.atoms import Atom, Line, LineError, element, no_atom
from nosd_torch.readers.text import parse_number

Point = NDArray[np.float64]

_DUMMY = re.compile(r"(xx?|da)\d*|-1|0", re.I)
_HEADING = re.compile(r"\s*(variables|constants):?\s*", re.I)


def _words(text: str) -> list[str]:
    return re.split("[#!]", text)[0].replace(",", " ").replace("=", " ").split()


def is_zmatrix(lines: list[Line]) -> bool:
    """Whether the lines that are not blank start with a bare atom, and one bonded to it."""
    rows = [words for _, text in lines[:50] if (words := _words(text))]
    if not rows or len(rows[0]) != 1 or not (element(rows[0][0]) or _DUMMY.fullmatch(rows[0][0])):
        return False
    if len(rows) == 1:
        return not rows[0][0].isdecimal()
    return (
        len(rows[1]) == 3
        and rows[1][1].lower() in ("1", rows[0][0].lower())
        and not rows[0][0].isdecimal()
    )


def _unit(vector: Point) -> Point:
    return vector / np.linalg.norm(vector)


def _placed(line: Line, anchors: list[Point], values: list[float]) -> Point:
    """The point at a distance from the first anchor, an angle to the second, and a dihedral."""
    if not anchors:
        return np.zeros(3)
    if values[0] <= 0 or any(np.linalg.norm(a - anchors[0]) < 1e-6 for a in anchors[1:]):
        raise LineError(line[0], "a distance must be positive, and refer to distinct atoms.")
    if len(anchors) == 1:
        return anchors[0] + [0, 0, values[0]]
    angle, dihedral = map(math.radians, [*values, 0.0][1:3])
    axis = _unit(anchors[1] - anchors[0])
    if abs(math.sin(angle)) < 1e-9:
        return anchors[0] + values[0] * math.cos(angle) * axis
    side = anchors[2] - anchors[1] if len(anchors) == 3 else np.eye(3)[np.abs(axis).argmin()]
    side = side - (side @ axis) * axis
    if np.linalg.norm(side) < 1e-6:
        raise LineError(
            line[0], "the dihedral refers to three atoms on a line. Add a dummy atom X beside them."
        )
    across = math.cos(dihedral) * _unit(side) - math.sin(dihedral) * np.cross(axis, _unit(side))
    return np.asarray(anchors[0] + values[0] * (math.cos(angle) * axis + math.sin(angle) * across))


def _value(line: Line, word: str, named: dict[str, float]) -> float:
    number, name = parse_number(word), word.lstrip("+-").lower()
    if number is None and name not in named:
        raise LineError(
            line[0],
            f"{word[:40]!r} is no number, and no line gives its value. Formulas are not evaluated.",
        )
    return number if number is not None else named[name] * (-1 if word[0] == "-" else 1)


def _anchor(line: Line, word: str, labels: list[str]) -> int:
    if word.isdecimal() and len(word) < 6 and 1 <= int(word) <= len(labels):
        return int(word) - 1
    if labels.count(word.lower()) != 1:
        raise LineError(line[0], f"{word[:40]!r} does not name one earlier atom. Use its number.")
    return labels.index(word.lower())


def read_block(lines: list[Line]) -> list[Atom]:
    """The atoms, without the dummies. Lines of a name and a number define values."""
    rows = [(line, _words(line[1])) for line in lines if not _HEADING.fullmatch(line[1])]
    named = {
        words[0].lower(): value
        for _, words in rows
        if len(words) == 2 and (value := parse_number(words[1])) is not None
    }
    labels: list[str] = []
    points: list[Point] = []
    for line, words in rows:
        if not words or (len(words) == 2 and words[0].lower() in named):
            continue
        label, *rest = words
        if not (element(label) or _DUMMY.fullmatch(label)) or len(points) > 2 * MAX_ATOMS:
            raise no_atom(line)
        if len(rest) == 7 and rest[6] == "0":  # Gaussian's mark of a dihedral
            rest.pop()
        if len(rest) == 3:
            points.append(np.array([_value(line, word, named) for word in rest]))
        elif len(rest) == 2 * min(3, len(points)):
            anchors = [points[_anchor(line, word, labels)] for word in rest[::2]]
            points.append(_placed(line, anchors, [_value(line, x, named) for x in rest[1::2]]))
        else:
            raise no_atom(line)
        labels.append(label.lower())
    return [
        (symbol, tuple(point.tolist()))
        for label, point in zip(labels, points, strict=True)
        if (symbol := element(label))
    ]
