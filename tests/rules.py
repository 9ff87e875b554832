"""Helpers for the tests of proof rules: alter a witness or a design, and see what is refused."""

import copy
from dataclasses import replace
from fractions import Fraction

from certify.check import check
from certify.design import read_value, with_values
from certify.interval import Interval
from certify.rounding import exact_text


def obligation(outcome, name):
    (found,) = (o for o in outcome.obligations if o.id == name)
    return found


def causes(outcome):
    """The obligations that are refused in their own right."""
    return {o.id for o in outcome.obligations if not o.proved and not o.rests_on}


def scaled(factor):
    return lambda text: exact_text(Fraction(text) * Fraction(factor))


def with_witness(result, path, change):
    """The outcome once the node at "a/0/b" is replaced by a value, or by a function of itself."""
    witness = copy.deepcopy(result.witness)
    *parents, last = (int(key) if key.isdigit() else key for key in path.split("/"))
    node = witness
    for key in parents:
        node = node[key]
    node[last] = change(node[last]) if callable(change) else change
    return check(result.design, witness)


def with_design(result, **values):
    """The outcome of the same witness on another design."""
    changes = dict(read_value(result.design, name, value) for name, value in values.items())
    return check(with_values(result.design, changes), result.witness)


def with_model(design, path, value):
    """The design with the entry at "a/b" of its model replaced, or removed if the value is None."""
    model = copy.deepcopy(design.model)
    *parents, last = path.split("/")
    node = model
    for key in parents:
        node = node[key]
    if value is None:
        del node[last]
    else:
        node[last] = value
    return replace(design, model=model)


def between(low, high=None):
    return Interval(Fraction(str(low)), Fraction(str(low if high is None else high)))
