"""What was worked out from a state, kept from one call to the next."""

import hashlib
import pickle
import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

Result = TypeVar("Result")

# Of what is remembered, apart from the latest.
_MOST_BYTES = 500e6
_MOST_RESULTS = 256
_remembered: OrderedDict[str, tuple[int, Any]] = OrderedDict()
_lock = threading.Lock()


def remembered(
    what: object, fingerprints: Sequence[str | None], derive: Callable[[], Result], size: int
) -> Result:
    """`derive()`, unless the same `what` was derived from nodes with the same fingerprints.

    The result takes about `size` bytes.
    """
    if None in fingerprints:
        return derive()
    key = _digest((what, fingerprints))
    with _lock:
        if key in _remembered:
            _remembered.move_to_end(key)
            return _remembered[key][1]
    result = derive()
    with _lock:
        while _remembered and (
            len(_remembered) >= _MOST_RESULTS
            or sum(size for size, _ in _remembered.values()) > _MOST_BYTES
        ):
            _remembered.popitem(last=False)
        _remembered[key] = size, result
    return result


def _digest(value: object) -> str:
    """Arrays in the value are read where they are, and not copied."""
    digest = hashlib.sha256()
    digest.update(pickle.dumps(value, 5, buffer_callback=lambda array: digest.update(array.raw())))
    return digest.hexdigest()
