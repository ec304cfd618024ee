"""Plots of bases, parameters, scores and members. They need the extra ``xosg[plot]``.

A plot of one panel draws on `ax`, or on the current axes, passes further keywords to matplotlib
and returns its artists. `check`, `overview`, `member_maps` and `describe` return a figure.
"""

from xosg._plots.boxes import score_boxes
from xosg._plots.comparing import autocorrelation, qq
from xosg._plots.describe import describe
from xosg._plots.diagnostics import (
    approximation_error,
    choose_modes,
    choose_order,
    convergence,
)
from xosg._plots.maps import basis, field_map
from xosg._plots.members import member_maps, members
from xosg._plots.overview import overview
from xosg._plots.parameters import eigenvalues, tukey, var_matrix
from xosg._plots.spectrum import spectrum
from xosg._plots.validation import coverage, rank_histogram
from xosg._plots.verdicts import check

__all__ = [
    "approximation_error",
    "autocorrelation",
    "basis",
    "check",
    "choose_modes",
    "choose_order",
    "convergence",
    "coverage",
    "describe",
    "eigenvalues",
    "field_map",
    "member_maps",
    "members",
    "overview",
    "qq",
    "rank_histogram",
    "score_boxes",
    "spectrum",
    "tukey",
    "var_matrix",
]
