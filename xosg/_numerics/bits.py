"""The constants and the hash that noise and the compiled kernels share."""

from typing import Any

import numpy as np

# The steps that are drawn together. Segments are aligned on step indices.
SEGMENT = 64
# The bins beyond 3.1 standard deviations, which are too wide to be stood for by their middles.
FAR_BINS = 128
GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def scrambled(bits: Any) -> Any:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014), on 64 bits or arrays."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
