"""What a user should know of a state's model. Fitting, drawing and the summary all say it."""

import zlib

from xosg._advice import option
from xosg._model import tukey
from xosg._model.model import Model
from xosg._model.var import UNSTABLE
from xosg._runtime import emit
from xosg._state.state import Mosaic, State
from xosg._statistics import moments, paper
from xosg.errors import HeavyTailWarning, ShortRecordWarning, XosgWarning

_DEFAULT, _PAPER = option("method", "moments"), option("method", "paper")
_told: set[tuple[object, ...]] = set()


def short_record(state: State) -> ShortRecordWarning | None:
    """What a short record means for this model, if it is short."""
    spec, sums = state.spec, state.statistics.anomalies
    if spec.is_paper:
        if not (lacking := paper.lacking_rows(spec, sums)):
            return None
        return ShortRecordWarning(
            "The record is too short for " + _PAPER + f" to learn how {spec.entries} spatial "
            f"patterns (modes) change in time. It needs {lacking + spec.order} more steps, given "
            f"in one block, since each block loses its first {spec.order}; and usually several "
            "times as many, or members grow without bound.",
            advice="Update the state, or fit again with fewer "
            + option("modes")
            + ", a lower "
            + option("order")
            + " or "
            + _DEFAULT
            + ".",
        )
    if not (weight := moments.short_record_weight(spec, sums.products)):
        return None
    more = -(-2 * spec.entries * spec.order // (spec.members - 1)) - int(
        sums.products.lags.pairs[-1]
    )
    return ShortRecordWarning(
        f"The record is short for this many spatial patterns (modes): {sums.steps} steps of "
        f"{spec.members} members. So how the patterns change in time is shrunk {weight:.0%} of "
        "the way to a simple model, in which they all fade alike. The members are usable.",
        advice=f"{more} more step{'s' * (more != 1)}, or fewer "
        + option("modes")
        + ", would end this.",
    )


def first_short_record(mosaic: Mosaic) -> ShortRecordWarning | None:
    return next(filter(None, map(short_record, mosaic.states)), None)


def warn_if_short(mosaic: Mosaic, *, new_fit: bool = False) -> None:
    """Warn of a new fit, and of any other state if this process has not warned of its lineage."""
    if not (short := first_short_record(mosaic)):
        return
    # What updating, merging and saving leave as it was.
    spec, fields = mosaic.first.spec, tuple(mosaic.first.layout.fields)
    pattern = zlib.crc32(spec.basis[0].tobytes())
    lineage = spec.method, spec.order, spec.members, fields, spec.basis.shape, pattern
    if new_fit or lineage not in _told:
        emit(short)
        _told.add(lineage)


def faults(states: list[State], models: list[Model]) -> list[XosgWarning]:
    """Those of the paper's method, each once: in these states' tails, and in these models' VARs."""
    found = [fault for state in states for fault in _tails(state)]
    found += [
        XosgWarning(
            "The model in time that " + _PAPER + " has fitted is not stable: departures grow by a "
            f"factor of {model.process.var.spectral_radius:.3f} a step, so members may grow "
            "without bound.",
            advice="Fit a longer record, or use " + _DEFAULT + ".",
        )
        for model in models
        if model.process.var.burn_in == UNSTABLE
    ]
    return list({str(fault): fault for fault in found}.values())


def _tails(state: State) -> list[XosgWarning]:
    spec = state.spec
    if not (spec.is_paper and spec.marginal == "tukey_h"):
        return []
    h = tukey.taylor_h(state.statistics.anomalies.powers.moments(spec.members)[2])
    undefined = HeavyTailWarning(
        "Some spatial patterns have tails too heavy for the paper's approximate formula for "
        "the tail weight h (a kurtosis of 25.5 or more). Its exact inverse is used for those."
    )
    too_heavy = HeavyTailWarning(
        "The members' tails will be too heavy: the paper's approximate formula gives some "
        "spatial patterns a tail weight h ≥ 1/4.",
        advice="Use " + _DEFAULT + ", which matches them.",
    )
    cases = {undefined: h >= 0.5, too_heavy: (h >= 0.25) & (h < 0.5)}
    return [fault for fault, modes in cases.items() if modes.any()]


def why_irreplaceable(state: State) -> str:
    """Of provisional steps whose members are not held."""
    if state.spec.is_paper:
        return "A state of " + _PAPER + " cannot replace steps: its estimates depend on each block."
    return "Those that were added in format 1 cannot be replaced: it did not keep them apart."
