"""Random sequences of updates, saves and copies, against a plain model of which steps are where."""

import shutil
import tempfile
import warnings
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test
from storage_cases import as_provisional, format_1, small

import xosg
from xosg._store import atomic, columns
from xosg.errors import StateError

STEPS = 16
_FINAL = small(STEPS)[["u10"]]
VERSIONS = {"final": _FINAL, "early": as_provisional(_FINAL), "revised": as_provisional(_FINAL, 1)}
writers = st.integers(0, 1)
files = st.sampled_from("ab")


@cache
def truth(step, version):
    """A step's mean, and the sum of its members' variance."""
    members = VERSIONS[version].u10.isel(time=step)
    return members.mean("number").values, float(members.var("number").sum())


def assert_holds(state, model):
    means, variances = zip(*(truth(*pair) for pair in sorted(model.items())), strict=True)
    np.testing.assert_array_equal(state.time, _FINAL.time[sorted(model)])
    np.testing.assert_allclose(state.u10_mean, means, atol=1e-12)
    np.testing.assert_array_equal(state.provisional, [model[s] != "final" for s in sorted(model)])
    np.testing.assert_allclose(state.sum_point_m2.sum(), sum(variances), rtol=1e-10)
    assert state.sum_steps == len(model)


def covers(new, old):
    return all(new.get(step) in (old[step], "final") for step in old)


@dataclass(frozen=True)
class Writer:
    state: object
    model: dict
    source: str | None = None
    seen: frozenset = frozenset()  # the versions of steps that it had before its updates


class Sequences(RuleBasedStateMachine):
    def __init__(self, version, suffix):
        super().__init__()
        self.version, self.folder = version, Path(tempfile.mkdtemp())
        self.paths = {name: self.folder / f"{name}{suffix}" for name in "ab"}

    def teardown(self):
        shutil.rmtree(self.folder)

    @initialize()
    def begin(self):
        block, model = _FINAL.isel(time=slice(4, 7)), dict.fromkeys(range(4, 7), "final")
        state = format_1(block, modes=2) if self.version == 1 else block.osg.fit(modes=2)
        state.osg.save(self.paths["a"])
        shutil.copytree(*self.paths.values()) if self.paths["a"].is_dir() else shutil.copy(
            *self.paths.values()
        )
        self.files = {"a": model, "b": model}
        self.writers = [Writer(xosg.open_state(self.paths["a"]), model, "a") for _ in range(2)]

    def outdated(self, who, error):
        """A writer may be told to open its file again, but only if that has changed."""
        assert "Open it again" in str(error)
        assert who in self.exposed
        self.reopen(who, self.writers[who].source)

    exposed = frozenset()

    def changed(self, name, by=None):
        self.exposed |= {i for i, w in enumerate(self.writers) if w.source == name and i != by}

    @rule(
        who=writers,
        start=st.integers(0, STEPS - 1),
        length=st.integers(1, 6),
        version=st.sampled_from([*VERSIONS]),
        overlap=st.sampled_from(["skip", "replace"]),
        then_save=st.booleans(),
    )
    def update(self, who, start, length, version, overlap, then_save):
        writer, steps = self.writers[who], range(start, min(start + length, STEPS))
        block = VERSIONS[version].isel(time=steps)
        stay = {s: v for s, v in writer.model.items() if overlap == "skip" or v == "final"}
        model = writer.model | dict.fromkeys(steps, version) | stay
        try:
            state = block.osg.update(writer.state, overlap=overlap)
            assert_holds(state, model)
        except StateError as error:
            return self.outdated(who, error)
        self.writers[who] = replace(
            writer, state=state, model=model, seen=writer.seen | {*writer.model.items()}
        )
        return self.save(who, writer.source) if then_save else None

    @rule(who=writers, name=files)
    def save(self, who, name):
        writer, old, before = self.writers[who], self.files[name], {*self.folder.iterdir()}
        try:
            writer.state.osg.save(self.paths[name])
        except StateError as error:
            assert_holds(xosg.open_state(self.paths[name]), old)
            return self.outdated(who, error)
        self.files[name] = writer.model
        self.changed(name, by=who)
        assert_holds(xosg.open_state(self.paths[name]), writer.model)
        made = {*self.folder.iterdir()} - before
        if covers(writer.model, old):
            assert not made
        elif made or not covers(writer.model, dict(old.items() - writer.seen)):
            assert writer.source != name
            assert_holds(xosg.open_state(*made), old)
        return None

    @rule(who=writers, name=files)
    def reopen(self, who, name):
        self.writers[who] = Writer(xosg.open_state(self.paths[name]), self.files[name], name)
        self.exposed -= {who}
        assert_holds(self.writers[who].state, self.files[name])

    @rule(names=st.permutations("ab"))
    def copy(self, names):
        source, target = (self.paths[name] for name in names)
        atomic.remove(target)
        (shutil.copytree if source.is_dir() else shutil.copy)(source, target)
        self.files[names[1]] = self.files[names[0]]
        self.changed(names[1])


@pytest.mark.parametrize("version", [1, 3])
@pytest.mark.parametrize(("suffix", "examples"), [(".nc", 4), (".zarr", 2)])
def test_no_step_is_ever_lost_or_changed(version, suffix, examples):
    with (
        mock.patch.object(columns, "_CHUNK_BYTES", 2 * 12 * 8),
        warnings.catch_warnings(action="ignore"),
    ):
        run_state_machine_as_test(
            lambda: Sequences(version, suffix),
            settings=settings(max_examples=examples, stateful_step_count=12),
        )
