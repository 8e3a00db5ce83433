"""Measure an instrument's faults from the cosmic rays of ordinary runs."""

from .outcome import InstrumentCheck, check_instrument

__all__ = ["InstrumentCheck", "check_instrument"]
