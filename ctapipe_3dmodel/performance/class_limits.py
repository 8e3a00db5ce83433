"""The limits that split events into classes by the uncertainty of their direction.

The uncertainty is the DL2 column ``ang_distance_uncert``. It falls with the energy, so fixed
limits would mostly sort the events by energy. Instead, the limits are quantiles of the
uncertainty in bins of reconstructed energy, and each class gets an equal fraction of the gamma
rays at every energy. Class 1 has the smallest uncertainties.
"""

from typing import NamedTuple

import numpy as np

from ..engine.containers import ENERGY_PREFIX, GEOMETRY_PREFIX

#: The minimum number of gamma rays for each class in an energy bin. A chosen value: with fewer,
#: the limits would follow the energy more closely, but be noisier.
MIN_EVENTS_PER_CLASS = 25
#: The minimum width of an energy bin, in log10(E). A chosen value, which keeps the number of
#: bins small for a large sample.
_MIN_BIN_WIDTH = 0.2
#: The decimals kept of log10(E / TeV). The numbers are rounded because they are written as text.
_LOG_ENERGY_DECIMALS = 4
#: The decimals kept of a limit in degrees.
_LIMIT_DECIMALS = 6


class ClassLimits(NamedTuple):
    """The uncertainties that separate the classes, as functions of the reconstructed energy.

    Between the tabulated energies a limit is interpolated linearly in log10(E). Beyond them it
    is constant.
    """

    #: The tabulated log10(E / TeV), of shape (n_energies,).
    log_energy: np.ndarray
    #: The limits in degrees, of shape (n_classes - 1, n_energies). Row 0 separates class 1
    #: from class 2.
    uncertainty: np.ndarray

    def classify(self, energy: np.ndarray, uncertainty: np.ndarray) -> np.ndarray:
        """Return the class of each event, counted from 1.

        Parameters
        ----------
        energy
            The reconstructed energy in TeV, of shape (n_events,).
        uncertainty
            ``ang_distance_uncert`` in degrees, of shape (n_events,).
        """
        log_energy = np.log10(energy)
        class_number = np.ones(len(energy), int)
        for tabulated_limit in self.uncertainty:
            limit = np.interp(log_energy, self.log_energy, tabulated_limit)
            class_number[uncertainty >= limit] += 1
        return class_number

    def quality_criteria(self, class_number: int) -> list[list[str]]:
        """Return the criteria with which ctapipe's ``QualityQuery`` selects one class.

        Parameters
        ----------
        class_number
            The class, counted from 1.

        Returns
        -------
        list
            Pairs of a name and an expression in DL2 columns. They agree with `classify`.
        """
        n_classes = len(self.uncertainty) + 1
        class_index = class_number - 1
        criteria = []
        if class_number > 1:
            expression = self._comparison(">=", self.uncertainty[class_index - 1])
            criteria.append([f"lower limit of class {class_number}", expression])
        if class_number < n_classes:
            expression = self._comparison("<", self.uncertainty[class_index])
            criteria.append([f"upper limit of class {class_number}", expression])
        return criteria

    def _comparison(self, operator: str, tabulated_limit: np.ndarray) -> str:
        """Return the Python expression that compares an event's uncertainty with a limit."""
        log_energy = f"np.log10(u.Quantity({ENERGY_PREFIX}_energy).to_value(u.TeV))"
        uncertainty = f"u.Quantity({GEOMETRY_PREFIX}_ang_distance_uncert).to_value(u.deg)"
        limit = f"np.interp({log_energy}, {self.log_energy.tolist()}, {tabulated_limit.tolist()})"
        return f"{uncertainty} {operator} {limit}"


def find_class_limits(energy: np.ndarray, uncertainty: np.ndarray, n_classes: int) -> ClassLimits:
    """Find the limits that give each class an equal fraction of the gamma rays.

    Parameters
    ----------
    energy
        The reconstructed energy of valid gamma rays in TeV, of shape (n_events,). There must be
        at least `MIN_EVENTS_PER_CLASS` events for each class.
    uncertainty
        Their ``ang_distance_uncert`` in degrees, of shape (n_events,).
    n_classes
        The number of classes.

    Returns
    -------
    ClassLimits
        The limits, tabulated at the median energy of each bin.
    """
    order = np.argsort(energy)
    log_energy = np.log10(energy[order])
    boundaries = _find_bin_boundaries(log_energy, min_events=MIN_EVENTS_PER_CLASS * n_classes)
    log_energy_in_bins = np.split(log_energy, boundaries)
    uncertainty_in_bins = np.split(uncertainty[order], boundaries)

    quantiles = np.arange(1, n_classes) / n_classes
    median_log_energies = [np.median(values) for values in log_energy_in_bins]
    limits_in_bins = [np.quantile(values, quantiles) for values in uncertainty_in_bins]
    return ClassLimits(
        log_energy=np.round(median_log_energies, _LOG_ENERGY_DECIMALS),
        uncertainty=np.round(limits_in_bins, _LIMIT_DECIMALS).T,
    )


def _find_bin_boundaries(sorted_log_energy: np.ndarray, min_events: int) -> list[int]:
    """Return the index of the first event of each bin, except for the first bin.

    A bin ends as soon as it has both the minimum width and the minimum number of events.
    The last bin also takes the events that are too few for a further bin.
    """
    boundaries: list[int] = []
    start = 0
    while True:
        min_upper_edge = sorted_log_energy[start] + _MIN_BIN_WIDTH
        stop_for_width = int(np.searchsorted(sorted_log_energy, min_upper_edge))
        stop = max(stop_for_width, start + min_events)
        n_remaining = len(sorted_log_energy) - stop
        if n_remaining < min_events:
            return boundaries
        boundaries.append(stop)
        start = stop
