"""Variables that are amounts over a step, which have no value at a time within it."""

from xosg._ensemble.layout import VariableSpec


def is_total(quantity: VariableSpec) -> bool:
    return quantity.is_total
