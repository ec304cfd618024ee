"""Which member each file belongs to: by its labels, its attributes or, failing those, its path."""

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg._advice import axis, in_python
from xosg._coords import names
from xosg._coords.times import Calendar
from xosg._ensemble.companions import fields_of
from xosg._ensemble.era5t import provisional_steps
from xosg._ensemble.steps import overlapping, start_of
from xosg._runtime import warn
from xosg.errors import InputError

# Global attributes of CMIP5, CMIP6, CORDEX and their like. Those in one tuple mean the same.
_MODEL = (
    ("driving_source_id", "driving_model_id", "gcm", "GCM"),
    ("source_id", "model_id", "cmip6_source_id", "model"),
    ("rcm_version_id", "version_realization"),
    ("GRIB_centre",),
)
_VARIANT = (
    *("variant_label", "realization", "realization_index", "member_id", "driving_variant_label"),
    *("driving_model_ensemble_member", "ensemble_member", "ensemble_member_id", "member"),
)
_DETAILS = (
    *_VARIANT,
    *("initialization_method", "initialization_index", "physics_version", "physics_index"),
    "forcing_index",
)
# One run may go on from one of these into the next, as a scenario follows the historical period.
_EXPERIMENT = (
    *("experiment_id", "driving_experiment_id", "driving_experiment_name", "scenario"),
    *("sub_experiment_id", "GRIB_experiment"),
)
_MEANING = ("standard_name", "cell_methods", "GRIB_typeOfLevel", "GRIB_stepType", "level_desc")
_Words = tuple[str, ...]


@dataclass(frozen=True)
class Part:
    """The data of one file, with its times on one dimension."""

    path: Path
    data: xr.Dataset
    time: str
    # The file's other variables too, where `data` has only one.
    whole: xr.Dataset | None = None

    @cached_property
    def timestamps(self) -> ndarray:
        times = self.data[self.time].values
        return Calendar.of(times).timestamps(times)

    @property
    def dim(self) -> Hashable:
        return self.data[self.time].dims[0]

    @property
    def field(self) -> xr.DataArray:
        """The first variable."""
        return next(iter(self.data.data_vars.values()))

    def attribute(self, keys: Sequence[str]) -> str:
        """The first of these that the file has, or else its first variable."""
        holders = [self.data, *[*self.data.data_vars.values()][:1]]
        found = (own.attrs[key] for own in holders for key in keys if key in own.attrs)
        return "-".join(names.keys(np.asarray(next(found, ""))))


def _varies(values: Iterable[str]) -> bool:
    return len({*values} - {""}) > 1


def _determines(labels: Sequence[Hashable], values: Sequence[str]) -> bool:
    pairs = {(label, value) for label, value in zip(labels, values, strict=True) if value}
    return len(pairs) == len({label for label, _ in pairs})


def labelled(parts: list[Part], member: str) -> list[Part]:
    """With member labels that tell apart all the runs that the files' attributes do."""
    models = [[p.attribute(keys) for p in parts] for keys in _MODEL]
    columns = [column for column in models if _varies(column)]
    # A file of several members keeps the attributes of only one of them.
    single = [part.data.sizes.get(member, 1) == 1 for part in parts]
    if all(single) and any(variants := [p.attribute(_VARIANT) for p in parts]):
        columns.append(variants)
    for key in _DETAILS if all(single) else ():
        column = [part.attribute([key]) for part in parts]
        if not _determines([*zip(*columns, [0] * len(parts), strict=True)], column):
            columns.append([value and f"{key}{value}" for value in column])
    runs = ["_".join(filter(None, row)) for row in zip(*columns, strict=True)]
    if not any(runs):
        return parts
    own = [_own_labels(part, member) for part in parts]
    pairs = [(label, run) for labels, run in zip(own, runs, strict=True) for label in labels]
    if all(own) and _determines([label for label, _ in pairs], [run for _, run in pairs]):
        return parts
    if len({*runs}) == 1:
        return parts if any(own) else [_relabelled(part, member, runs[:1]) for part in parts]
    return [
        _relabelled(part, member, [f"{run}_{label}" for label in labels] or [run]) if run else part
        for part, labels, run in zip(parts, own, runs, strict=True)
    ]


def _own_labels(part: Part, member: str) -> list[str]:
    present = member in part.data.coords or member in part.data.dims
    return names.keys(part.data[member].values) if present else []


def _relabelled(part: Part, member: str, labels: list[str]) -> Part:
    dims = (member,) if member in part.data.dims else ()
    values = np.reshape(labels, [part.data.sizes[dim] for dim in dims])
    return replace(part, data=part.data.assign_coords({member: (dims, values)}))


def differences(first: Part, second: Part) -> str:
    """What says that two files of a variable are not the same kind of run, if anything does."""
    found = [
        (key, ours.get(key), theirs.get(key))
        for keys, ours, theirs in (
            (_EXPERIMENT, first.data.attrs, second.data.attrs),
            (_MEANING, first.field.attrs, second.field.attrs),
        )
        for key in keys
        if key in ours and key in theirs and str(ours[key]) != str(theirs[key])
    ]
    return ", ".join(f"{key} ({ours!r} and {theirs!r})" for key, ours, theirs in found)


@dataclass
class Sorter:
    """Sorts each variable's files into members, alike for all the variables."""

    member: str
    # The words by which paths tell unlabelled members apart, in the order of their numbers.
    words: list[_Words] | None = None

    def __call__(self, parts: list[Part]) -> list[list[Part]]:
        labels = [frozenset(_own_labels(part, self.member)) for part in parts]
        if any(labels) and not all(labels):
            raise InputError(
                f"{parts[labels.index(frozenset())].path} does not say which member it holds, "
                f"but other files of {parts[0].field.name} do.",
                advice=in_python(
                    "Leave it out if it is a mean or another product. If it is the control or "
                    "another member, give it the coordinate "
                    f"{self.member!r}."
                ),
            )
        if not any(labels):
            return self._by_path(parts) if _overlap(parts) else [parts]
        if min(map(len, labels)) == max(map(len, labels)) > 1 and not _overlap(parts):
            return [parts]  # periods of all the members, however each labels them
        runs = _grouped(parts, [_identity(part, self.member) for part in parts])
        for run in runs[1:]:
            if np.array_equal(run[0].timestamps, runs[0][0].timestamps) and (
                found := differences(runs[0][0], run[0])
            ):
                warn(
                    f"{runs[0][0].path} and {run[0].path} are members, but differ in {found}.",
                    advice="Open them apart, unless that is meant.",
                )
                break
        return runs

    def _by_path(self, parts: list[Part]) -> list[list[Part]]:
        """Files with no label are members only if they are other values of the same dates."""
        earliest = min(part.timestamps.min() for part in parts)
        rivals = [part for part in parts if part.timestamps.min() == earliest]
        _check_could_be_members(rivals if len(rivals) > 1 else parts, self.member)
        by_path: dict[Path, _Words] = {}
        for own in _grouped(parts, [part.timestamps.min() for part in parts]):
            by_path |= _telling_words([part.path for part in own])
        firsts = {_words(part.path): by_path[part.path] for part in rivals}
        keys = [by_path[part.path] for part in parts]
        if {*keys} != {*firsts.values()}:
            keys = [_by_longest_start(_words(part.path), firsts) for part in parts]
        self.words = self.words or [*dict.fromkeys(keys)]
        runs = _grouped(parts, keys)
        if len(runs) != len(rivals) or {*keys} != {*self.words} or any(map(_overlap, runs)):
            raise InputError(
                f"Files of {parts[0].field.name} such as {parts[0].path} and {parts[-1].path} "
                "overlap in time, and neither a label nor their names show which member each "
                "belongs to.",
                advice=in_python(
                    "If they are one run, cut the overlap. Otherwise put each member in a folder "
                    f"of its own under the same file names, or give each the coordinate "
                    f"{self.member!r}."
                ),
            )
        return [
            [
                replace(p, data=p.data.assign_coords({self.member: self.words.index(key)}))
                for p in run
            ]
            for key, run in zip(dict.fromkeys(keys), runs, strict=True)
        ]


def _words(path: Path) -> _Words:
    return tuple(re.findall(r"\d+|[^\W\d_]+|[\W_]", str(path)))


def _shared_start(paths: list[_Words]) -> int:
    columns = [len({*column}) == 1 for column in zip(*paths, strict=False)]
    return [*columns, False].index(False)


def _telling_words(paths: list[Path]) -> dict[Path, _Words]:
    """What is left of each path without the words that all of them share."""
    split = [_words(path) for path in paths]
    if len({*map(len, split)}) == 1:
        telling = [i for i, column in enumerate(zip(*split, strict=True)) if len({*column}) > 1]
        return {p: tuple(own[i] for i in telling) for p, own in zip(paths, split, strict=True)}
    head, tail = _shared_start(split), _shared_start([own[::-1] for own in split])
    return {p: own[head : len(own) - tail] for p, own in zip(paths, split, strict=True)}


def _by_longest_start(words: _Words, firsts: dict[_Words, _Words]) -> _Words:
    """The words of the member whose first file's path starts most like this one, if one does."""
    shared = {own: _shared_start([words, own]) for own in firsts}
    best = [own for own in firsts if shared[own] == max(shared.values())]
    return firsts[best[0]] if len(best) == 1 else words


def _identity(part: Part, member: str) -> Hashable:
    """A file's members, by their names if it has any, since numbers may restart in each file."""
    data = part.data
    named = [
        names.keys(c.values)
        for name, c in sorted(data.coords.variables.items(), key=lambda item: str(item[0]))
        if name != member and c.dims == data[member].dims and names.is_naming(name)
    ]
    own = _own_labels(part, member)
    if (
        named
        and len(own) > 1
        and names.only_counts(own)
        and len({*zip(*named, strict=True)}) == len(own)
    ):
        return frozenset(zip(*named, strict=True))
    return frozenset(zip(own, *named, strict=True))


def _grouped(parts: list[Part], keys: Sequence[Hashable]) -> list[list[Part]]:
    groups: dict[Hashable, list[Part]] = {}
    for part, key in zip(parts, keys, strict=True):
        groups.setdefault(key, []).append(part)
    return list(groups.values())


def _overlap(parts: list[Part]) -> bool:
    """Whether files share a time, other than as its final and its provisional version."""
    versions = _grouped(parts, [provisional_steps(p.data, p.time).any() for p in parts])
    joined = (np.concatenate([np.unique(part.timestamps) for part in own]) for own in versions)
    return any(len(np.unique(timestamps)) < len(timestamps) for timestamps in joined)


def _are_copies(one: Part, other: Part) -> bool:
    """In all their fields: sunshine or the height of the ground is the same in every member."""
    ours, theirs = (part.whole or part.data for part in (one, other))
    shared = [name for name in fields_of(ours) if name in theirs]
    return all(ours.variables[name].equals(theirs.variables[name]) for name in shared)


def _check_could_be_members(parts: list[Part], member: str) -> None:
    first, seen = parts[0], dict[int, Part]()
    times = first.data[first.time].values
    advice = in_python(f"If they are members, give each the coordinate {member!r}.")
    if times.dtype.kind == "m" or (times.dtype.kind in "iuf" and times.min() in (0, 1)):
        raise InputError(
            f"The steps of {first.path} and {parts[1].path} are not dated, so they could be "
            "members or periods.",
            advice="If they are periods, give them dates. " + advice,
        )
    for part in parts:
        scalars = [
            str(name)
            for name, c in part.data.coords.variables.items()
            if not c.ndim
            and name != "expver"
            and name in first.data.coords
            and names.keys(c.values) != names.keys(first.data[name].values)
        ]
        if (start := start_of(first.data, first.time)) in scalars:
            raise overlapping("The files' forecasts overlap.", "Open those of one start.", start)
        if scalars:
            raise InputError(
                f"{first.path} and {part.path} differ in {scalars[0]}.",
                advice="If that names the members, pass "
                + axis("member", scalars[0])
                + "; otherwise open them apart.",
            )
        if found := differences(first, part):
            raise InputError(
                f"{first.path} and {part.path} hold the same times, but differ in {found}.",
                advice="Open them apart. " + advice,
            )
        twin = seen.setdefault(hash(part.field.isel({part.dim: -1}).values.tobytes()), part)
        # A map that is dry, or all ice, may well be the same in every member.
        own = part.field.variable
        if twin is not part and own.max() > own.min() and _are_copies(twin, part):
            raise InputError(
                f"{twin.path} and {part.path} hold the same data.", advice="Leave one out."
            )
