"""The errors that xosg raises and the warnings that it gives."""

from xosg._advice import sentences as _sentences

__all__ = [
    "FetchError",
    "HeavyTailWarning",
    "InputError",
    "MissingExtraError",
    "ModelSizeError",
    "NotEnoughDataError",
    "OverlappingForecastsError",
    "ProvisionalDataWarning",
    "ShortRecordWarning",
    "StateError",
    "TooLargeError",
    "XosgError",
    "XosgWarning",
]


class _Advising(Exception):
    """The message is the `problem`, which says what was found, and then the `advice`."""

    def __init__(self, *args: object, advice: str = "") -> None:
        self.problem = args[0] if len(args) == 1 and isinstance(args[0], str) else ""
        self.advice = advice
        super().__init__(*([str(_sentences(self.problem, advice))] if self.problem else args))


class _MaskWasWrongError(Exception):
    """A cell that was missing at first has values later. A fit catches this, and starts again."""


class XosgError(_Advising):
    """The base of every error that xosg raises on purpose.

    Its attribute `problem` says what was found, and `advice` what to do about it.
    """


class InputError(XosgError, ValueError):
    """The data or an option is wrong or ambiguous."""


class StateError(InputError):
    """What was given as a state is none, is damaged, or is of a newer format."""


class ModelSizeError(InputError):
    """The model asked for is past the stated limits."""


class OverlappingForecastsError(InputError):
    """Forecasts are valid at the same times. `start` names the coordinate of their starts."""

    start: str | None = None


class NotEnoughDataError(InputError):
    """The state needs more time steps before it can do this."""


class TooLargeError(XosgError, MemoryError):
    """What was asked for does not fit in memory."""

    def __new__(cls, *args: object, advice: str = "") -> "TooLargeError":
        """Dask rebuilds a worker's error by calling this, and MemoryError's refuses a subclass."""
        return Exception.__new__(cls, *args)


class MissingExtraError(XosgError, ImportError):
    """An optional dependency is not installed."""


class FetchError(XosgError, OSError):
    """The Climate Data Store refused a request, or sent something else than was asked for."""


class XosgWarning(_Advising, UserWarning):
    """The base of every warning that xosg gives. It too has a `problem` and `advice`."""


class ShortRecordWarning(XosgWarning):
    """The record is short for the size of the model."""


class ProvisionalDataWarning(XosgWarning):
    """Some steps are ERA5T, which ECMWF may still revise."""


class HeavyTailWarning(XosgWarning):
    """The tails are too heavy for the approximate formula of method="paper"."""
