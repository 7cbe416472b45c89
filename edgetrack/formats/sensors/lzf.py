"""LZF, which PCL compresses its scans with. The bindings on PyPI need a C compiler on a Jetson."""

from typing import Any

import numpy as np

from tracker.common.compiled import kernel


@kernel
def decompress(packed: np.ndarray, plain: np.ndarray) -> int:
    """Fill `plain`. Returns the number of bytes written, or -1 if `packed` is damaged."""
    read = written = 0
    length: Any  # mypy takes numpy's integers and Python's for different types
    while read < len(packed):
        control = np.int64(packed[read])
        read += 1
        if control < 32:  # a run of literal bytes
            length = control + 1
            if read + length > len(packed) or written + length > len(plain):
                return -1
            for step in range(length):
                plain[written + step] = packed[read + step]
            read += length
        else:  # a copy of earlier output, which may overlap itself
            length = (control >> 5) + 2
            if read + (length == 9) >= len(packed):
                return -1
            if length == 9:
                length += np.int64(packed[read])
                read += 1
            source = written - ((control & 31) << 8) - np.int64(packed[read]) - 1
            read += 1
            if source < 0 or written + length > len(plain):
                return -1
            for step in range(length):
                plain[written + step] = plain[source + step]
        written += length
    return written
