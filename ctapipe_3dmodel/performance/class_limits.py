"""Event classes: equal shares of the gamma rays at each energy, by ``ang_distance_uncert``."""

from typing import NamedTuple

import numpy as np

from ..engine.containers import ENERGY_PREFIX, GEOMETRY_PREFIX

#: A node of the limits rests on so many events for each class, and on this much in lg E.
EVENTS_PER_CLASS, _NARROWEST = 25, 0.2


class ClassLimits(NamedTuple):
    """The radii that part the classes, interpolated in lg(E / TeV) and held beyond the nodes."""

    log_energy: np.ndarray
    radius: np.ndarray  # (limit, node), in degrees

    def classify(self, energy: np.ndarray, radius: np.ndarray) -> np.ndarray:
        """Return each event's class, from 1 for the best."""
        limits = [np.interp(np.log10(energy), self.log_energy, row) for row in self.radius]
        return 1 + (radius >= limits).sum(axis=0)

    def criteria(self, number: int) -> list[list[str]]:
        """Return the quality criteria that select one class in a DL2 table."""
        energy = f"np.log10(u.Quantity({ENERGY_PREFIX}_energy).to_value(u.TeV))"
        radius = f"u.Quantity({GEOMETRY_PREFIX}_ang_distance_uncert).to_value(u.deg)"
        return [
            [
                f"{name} limit of class {number}",
                f"{radius} {sign} np.interp({energy}, {self.log_energy.tolist()}, "
                f"{self.radius[row].tolist()})",
            ]
            for name, sign, row in (("lower", ">=", number - 2), ("upper", "<", number - 1))
            if 0 <= row < len(self.radius)
        ]


def find_class_limits(energy: np.ndarray, radius: np.ndarray, n_classes: int) -> ClassLimits:
    """Return the limits for valid gamma rays, of which there must be enough for one node."""
    order, least = np.argsort(energy), EVENTS_PER_CLASS * n_classes
    log_energy, radius, starts = np.log10(energy[order]), radius[order], [0]
    while True:
        wide = int(np.searchsorted(log_energy, log_energy[starts[-1]] + _NARROWEST))
        if (following := max(starts[-1] + least, wide)) > len(radius) - least:
            break
        starts.append(following)
    shares = np.arange(1, n_classes) / n_classes
    nodes = [np.median(part) for part in np.split(log_energy, starts[1:])]
    limits = [np.quantile(part, shares) for part in np.split(radius, starts[1:])]
    return ClassLimits(np.round(nodes, 4), np.round(limits, 6).T)
