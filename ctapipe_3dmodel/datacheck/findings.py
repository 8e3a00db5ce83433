"""The record of one measured quantity, and the limit from which a deviation is significant."""

from typing import NamedTuple

#: A deviation is flagged from this many standard errors on, if it is also large enough to matter.
#: The value is chosen high, because one check tests many quantities of many telescopes.
#: `stereo_agreement`, `timing` and `optical_psf` have limits of their own.
MIN_SIGNIFICANCE = 4.5

#: The quantities that name a fault which cannot be corrected. Such a telescope is excluded.
UNCORRECTABLE_FAULTS = ("scrambled", "mirrored", "turned", "misplaced", "wrong_events")


class Finding(NamedTuple):
    """One measured quantity of one telescope.

    Attributes
    ----------
    telescope
        Index into ``TelescopeArray.telescopes``. This is not the ``tel_id``.
    quantity
        The name in ``findings.ecsv``. The manual's page on the check lists the names and units.
    value, error
        The measurement and its standard error. Both are NaN if the data are not sufficient. For
        one of `UNCORRECTABLE_FAULTS`, see `stereo_agreement.check_stereo_agreement`.
    flagged
        Whether the value is a fault. As a rule it must be significant, and large enough to matter.
        `fault_selection` describes an exception.
    """

    telescope: int
    quantity: str
    value: float
    error: float
    flagged: bool
