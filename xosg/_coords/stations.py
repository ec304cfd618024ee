"""Matching points along one dimension, where several may share a place and only labels differ."""

from collections.abc import Mapping

import numpy as np
import scipy
import xarray as xr
from numpy import ndarray

from xosg._advice import in_python
from xosg._coords import names
from xosg.errors import InputError

Labels = Mapping[str, xr.Variable]


def _shared(ours: Labels, theirs: Labels, text: bool) -> list[tuple[list[str], list[str]]]:
    """The keys of each kind of label that both sides have."""
    kinds = [
        {name: c.values for name, c in side.items() if names.is_text(c.values) == text}
        for side in (ours, theirs)
    ]
    pairs = [(kinds[0][name], kinds[1][name]) for name in sorted(kinds[0].keys() & kinds[1].keys())]
    keyed = [(names.keys(a), names.keys(b)) for a, b in pairs]
    if text and not keyed:
        # The same names, held under another name.
        spelled = [[names.keys(values) for values in side.values()] for side in kinds]
        keyed = [(a, b) for a in spelled[0] for b in spelled[1] if {*a} & {*b}][:1]
    return keyed


def find(known: ndarray, wanted: ndarray, ours: Labels, theirs: Labels, reach: float) -> ndarray:
    """For each wanted unit vector, the known one at that place and of that name, or -1."""
    tree, texts = scipy.spatial.KDTree(known), _shared(ours, theirs, text=True)
    chords, nearest = tree.query(wanted, 2, distance_upper_bound=reach)
    found = np.where(np.isfinite(chords[:, 0]), nearest[:, 0], -1)
    if not texts and np.isinf(chords[:, 1]).all() and np.bincount(found + 1)[1:].max(initial=0) < 2:
        return found
    if texts:
        # By name first: a farm's thousands of turbines may all be given one place.
        named: dict[tuple[str, ...], list[int]] = {}
        for i, key in enumerate(zip(*(mine for mine, _ in texts), strict=True)):
            named.setdefault(key, []).append(i)
        alike_named = (
            np.array(named.get(key, []), int) for key in zip(*(o for _, o in texts), strict=True)
        )
        nearby = [
            own[np.linalg.norm(known[own] - place, axis=1) <= reach].tolist()
            for own, place in zip(alike_named, wanted, strict=True)
        ]
    else:
        places, inverse = np.unique(wanted, axis=0, return_inverse=True)
        nearby = tree.query_ball_point(places, reach, return_sorted=True)[inverse.ravel()].tolist()
    found = np.array([near[0] if near else -1 for near in nearby], int)
    rivals = np.bincount(found[found >= 0], minlength=len(known) + 1)[found]
    ties = [j for j, near in enumerate(nearby) if near and (len(near) > 1 or rivals[j] > 1)]
    if not ties:
        return found
    # Numbers such as a height settle ties. They do no more, since a subset may be renumbered.
    numbers = _shared(ours, theirs, text=False)
    numbers = [pair for pair in numbers if not all(map(names.only_counts, pair))]
    unsettled: dict[tuple[int, ...], list[int]] = {}
    settled: dict[tuple, tuple[int, ...]] = {}
    for j in ties:
        key = (
            id(nearby[j]),
            *(other[j] for _, other in numbers),
        )  # points of one place share a list
        if key not in settled:
            settled[key] = tuple(i for i in nearby[j] if all(a[i] == b[j] for a, b in numbers))
        found[j] = settled[key][0] if settled[key] else -1
        unsettled.setdefault(settled[key], []).append(j)
    alike = {own: js for own, js in unsettled.items() if own and len(own) + len(js) > 2}
    for own, js in alike.items():
        found[js] = own if len(own) == len(js) else -2
    if alike and (found.min() == -2 or (np.diff(found[found >= 0]) < 0).any()):
        raise InputError(
            f"{sum(map(len, alike))} points share their places, no label tells them apart, and "
            "the points are not in the same order on both sides.",
            advice=in_python(
                "Keep them all in one order; or name each with assign_coords on both sides, which "
                "for a state means before fitting."
            ),
        )
    return found
