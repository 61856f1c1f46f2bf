"""Reduce the mean of a string of operators to spin-summed densities, by normal ordering.

A string is written like "a+1 b+2 c-2 d-1". Each word is an orbital index, a sign for creation or
annihilation, and a spin label. Each label stands on one creator and one annihilator, and is summed.

A result is a list of terms, each a number times a product of these tensors:

    unit         the Kronecker delta
    h, g         the one-body integrals, and the two-body integrals (pq|rs)
    D1, D2, D3   the densities [creators, annihilators] of `kernels.three_body`
    T2, T3       those with their first annihilator dressed
"""

from collections.abc import Iterator
from functools import cache
from itertools import combinations
from typing import NamedTuple

_DUMMIES = "KIJ"  # the summed orbital indices of H within a commutator
_DUMMY_SPIN = "0"


class Factor(NamedTuple):
    """A tensor with its indices, one letter for each."""

    name: str
    indices: str


class Term(NamedTuple):
    """A number times a product of tensors."""

    number: float
    factors: tuple[Factor, ...]


class _Operator(NamedTuple):
    orbital: str
    creates: bool
    spin: str


_String = tuple[_Operator, ...]


def _parsed(text: str, holes: bool) -> _String:
    return tuple(_Operator(word[0], (word[1] == "+") != holes, word[2]) for word in text.split())


def _ordered(string: _String, term: Term) -> Iterator[tuple[_String, Term]]:
    """Move the creators to the left. Each contraction adds a Kronecker delta to the term."""
    for k, (left, right) in enumerate(zip(string, string[1:], strict=False)):
        if right.creates and not left.creates:
            before, after = string[:k], string[k + 2 :]
            yield from _ordered((*before, right, left, *after), term._replace(number=-term.number))
            joined = (
                x._replace(spin=left.spin) if x.spin == right.spin else x for x in before + after
            )
            spin_sum = 2 if left.spin == right.spin else 1
            delta = Factor("unit", left.orbital + right.orbital)
            yield from _ordered(tuple(joined), Term(spin_sum * term.number, (*term.factors, delta)))
            return
    yield string, term


def _as_density(string: _String, term: Term) -> Term:
    """The term with the density of a normally ordered string as its last factor."""
    creators = [x for x in string if x.creates]
    annihilators = [x for x in string if not x.creates][::-1]
    if not creators:
        return term
    order = [[x.spin for x in annihilators].index(creator.spin) for creator in creators]
    sign = (-1) ** sum(a > b for a, b in combinations(order, 2))
    # The density is real, so it is also [annihilators, creators]. Its slabs then run over the first
    # creator, which no contraction touches.
    indices = [annihilators[k].orbital for k in order] + [x.orbital for x in creators]
    return Term(sign * term.number, (*term.factors, Factor(f"D{len(order)}", "".join(indices))))


def _without_dummy_deltas(term: Term) -> Term:
    """Sum over the deltas that have an index of H."""
    factors = term.factors
    for delta in term.factors:
        dummy, other = sorted(delta.indices)[:2]
        if delta.name == "unit" and dummy in _DUMMIES:
            kept = (x for x in factors if x != delta)
            factors = tuple(x._replace(indices=x.indices.replace(dummy, other)) for x in kept)
    return term._replace(factors=factors)


def _with_dressed_density(term: Term) -> Term:
    """Join g with a density of three or four bodies, if all three of its dummies stand in that."""
    integrals, density = term.factors[0], term.factors[-1]
    rank = len(density.indices) // 2
    if integrals.name != "g" or rank < 3 or not set(_DUMMIES) <= set(density.indices):
        return term
    plain, dressed = density.indices[:rank], density.indices[rank:]
    if "K" in plain:
        plain, dressed = dressed, plain
    lines = [x for x in zip(plain, dressed, strict=True) if set(x) != {"I", "J"}]
    lines.sort(key=lambda line: line[1] != "K")
    indices = "".join(x for side in zip(*lines, strict=True) for x in side)
    joined = Factor(f"T{rank - 1}", indices.replace("K", integrals.indices[0]))
    return term._replace(factors=(*term.factors[1:-1], joined))


@cache
def mean(text: str, holes: bool) -> list[Term]:
    """The terms of <text>. With `holes`, the densities are those of the holes."""
    return [_as_density(*x) for x in _ordered(_parsed(text, holes), Term(1, ()))]


@cache
def mean_of_commutator(left: str, right: str, holes: bool) -> list[Term]:
    """The terms of <left [H, right]>. With `holes`, densities and integrals are the holes'."""
    outside, string = _parsed(left, holes), _parsed(right, holes)
    pair = _Operator("I", True, _DUMMY_SPIN), _Operator("J", False, _DUMMY_SPIN)
    terms = []
    for k, operator in enumerate(string):
        # [H, s] = -h[s, K] K - (sK|IJ) I+ J K, and [H, s+] is minus the adjoint of that.
        moved = operator._replace(orbital="K")
        replacements = {
            Factor("h", operator.orbital + "K"): (moved,),
            Factor("g", operator.orbital + "KIJ"): (
                (moved, *pair) if operator.creates else (*pair, moved)
            ),
        }
        for integrals, replacement in replacements.items():
            whole = (*outside, *string[:k], *replacement, *string[k + 1 :])
            for found in _ordered(whole, Term(1 if operator.creates else -1, (integrals,))):
                terms.append(_with_dressed_density(_without_dummy_deltas(_as_density(*found))))
    return terms
