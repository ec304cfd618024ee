"""Plots of bases, parameters, scores and members. They need the extra ``xosg[plot]``.

A plot of one panel draws on `ax`, or on the current axes, passes further keywords to matplotlib
and returns its artists. `overview`, `member_maps` and `describe` make and return a figure.
"""

from xosg._plots.boxes import score_boxes
from xosg._plots.comparing import autocorrelation, member_maps, members, qq
from xosg._plots.maps import basis, field_map
from xosg._plots.overview import overview

__all__ = [
    "autocorrelation",
    "basis",
    "field_map",
    "member_maps",
    "members",
    "overview",
    "qq",
    "score_boxes",
]
