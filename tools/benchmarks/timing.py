"""A fair way to time rivals on a busy machine."""

import time
from collections.abc import Callable

import numpy as np

ROUNDS = 5


def cpu_seconds(*rivals: Callable[[], object]) -> np.ndarray:
    """Each rival's median over rounds in which they take turns, after a round to warm up."""
    seconds = np.zeros((ROUNDS + 1, len(rivals)))
    for row in seconds:
        for n, rival in enumerate(rivals):
            started = time.process_time()
            rival()
            row[n] = time.process_time() - started
    return np.median(seconds[1:], axis=0)
