"""When a telescope was observing, as far as a file's triggers show it.

A non-triggered telescope bounds a shower only if it could have triggered. No table of a DL1 file
says that it could: the subarray and the pointing also list those that were switched off.
"""

import numpy as np

#: A telescope that triggered less often than this in a run has not shown that it took part.
_FEWEST = 5
#: A pause is taken as time off if a working telescope makes one this rarely.
_CHANCE = 1e-4


def _at_work(triggered: np.ndarray) -> np.ndarray:
    """Tell for the consecutive events of one run whether a telescope was at work."""
    hits = np.flatnonzero(triggered)
    if len(hits) < _FEWEST:
        return np.zeros(len(triggered), bool)
    pauses = np.diff(hits, prepend=-1, append=len(triggered)) - 1
    off = np.zeros(len(pauses), bool)
    off[pauses.argmax()] = True  # so that a long absence cannot make itself look usual
    for _ in range(3):
        mean = max(float(pauses[~off].mean()), 0.5)
        off = pauses > np.log(_CHANCE) / np.log(mean / (1 + mean))
    return ~off[np.cumsum(triggered)]


def observing(obs_id: np.ndarray, triggered: np.ndarray) -> np.ndarray:
    """Return (event, telescope): whether it triggered on showers around then, in that run."""
    out, order = np.zeros_like(triggered), np.argsort(obs_id, kind="stable")
    for run in np.split(order, np.flatnonzero(np.diff(obs_id[order])) + 1):
        run = run[triggered[run].any(axis=1)]
        for telescope in range(triggered.shape[1]):
            out[run, telescope] = _at_work(triggered[run, telescope])
    return out
