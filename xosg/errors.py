"""The errors that xosg raises and the warnings that it gives."""

__all__ = [
    "FetchError",
    "InputError",
    "MissingExtraError",
    "ModelSizeError",
    "NotEnoughDataError",
    "ProvisionalDataWarning",
    "ShortRecordWarning",
    "StateError",
    "XosgError",
    "XosgWarning",
]


class XosgError(Exception):
    """The base of every error that xosg raises on purpose."""


class InputError(XosgError, ValueError):
    """The data or an option is wrong or ambiguous."""


class StateError(InputError):
    """What was given as a state is none, is damaged, or is of a newer format."""


class ModelSizeError(InputError):
    """The model asked for is past the stated limits."""


class NotEnoughDataError(InputError):
    """The state needs more time steps before it can do this."""


class MissingExtraError(XosgError, ImportError):
    """An optional dependency is not installed."""


class FetchError(XosgError, OSError):
    """The Climate Data Store refused a request, or sent something else than was asked for."""


class XosgWarning(UserWarning):
    """The base of every warning that xosg gives."""


class ShortRecordWarning(XosgWarning):
    """The record is short for the size of the model."""


class ProvisionalDataWarning(XosgWarning):
    """Some steps are ERA5T, which ECMWF may still revise."""
