"""The memory layout of the pixels of a fit, made for the processor's vector instructions.

The pixels of an event, from all its telescopes, fill *blocks* of `BLOCK_SIZE` *slots*. A block is
one record with a row for each quantity, such as ``block.measured[slot]``. Each row has a fixed
place in the record. The compiler can therefore prove that no two rows overlap, and can process
several slots with one instruction.

The *role* of a block says what its slots hold: charges, peak times, or non-triggered telescopes.
`fit_pixels` fills the blocks. Before the final refined fit, ``refined.geomagnetism`` corrects their
lines of sight, acceptances and angular variances.
"""

from typing import NamedTuple

import numpy as np

from ..geometry.parameters import N_PARAMETERS
from ..numerics.compiled import subroutine

#: Slots in a block. Chosen: larger blocks need fewer loops, but leave more memory unused.
BLOCK_SIZE = 128
#: Numbers in the widest vector instructions, of 512 bits. A block's ``count`` is a multiple of it.
VECTOR_WIDTH = 8
#: Upper limit on an expected charge, in p.e. It keeps powers of the charge finite.
MAX_EXPECTED_CHARGE = 1e8

#: Role of a block that holds the charges of pixels, from one or more images.
ROLE_CHARGES = 0
#: Role of a block that holds the peak times of the bright pixels of one image.
ROLE_TIMES = 1
#: Role of a block of non-triggered telescopes. Each is treated as one wide pixel, whose expected
#: light is compared with the trigger level.
ROLE_NON_TRIGGERED = 2

#: The floating-point rows of a block. A row that the role or the model does not use is not
#: initialised.
_FLOAT_ROWS = (
    # The line of sight, the paper's p: a unit vector in the fit frame.
    "x",
    "y",
    "z",
    # The position of the pixel's telescope in the fit frame, in metres.
    "telescope_x",
    "telescope_y",
    "telescope_z",
    # Weight in the likelihood: 1 for a pixel, and 0 for a slot that only fills up a vector.
    "weight",
    # By role: the charge in p.e., the peak time minus the image's mean time in ns, or ln of the
    # trigger level in p.e.
    "measured",
    # The model's prediction for "measured", at the parameters that were evaluated last.
    "expected",
    # The scale of the error of "measured", in the same unit. By role: the pedestal width (in the
    # paper's model, its σ), the time resolution, or the width of the trigger's rise.
    "width",
    # Collection area × solid angle × cosine of the angle to the optical axis, in m² sr: the
    # S_tel Δω_pix cos θ of the paper's equation 1. For the refined model it includes the
    # light_yield and, for charges, the fraction of the light within the extractor's window.
    "acceptance",
    # Angular variance from the optical PSF and the pixel's size, in rad².
    "blur2",
    # ROLE_CHARGES: the expected charge is limited to at most this value, in p.e. It is the
    # measured charge (at least 1 p.e.) for a saturated pixel, and otherwise MAX_EXPECTED_CHARGE.
    "ceiling",
    # ROLE_CHARGES: the expected charge is limited to at least this value, in p.e. It is above 0
    # only for a zero-suppressed pixel.
    "floor",
    # ROLE_CHARGES: f of the refined likelihood, in p.e. The charge deficit of the extractor grows
    # towards this limit with the signal; see extractor_bias.
    "charge_deficit",
    # ROLE_CHARGES: F of the refined likelihood, the Fano factor (variance over mean) in p.e.
    "fano",
    # ROLE_CHARGES: v of the refined likelihood, a bright pixel's variance over its squared charge.
    "relative_variance",
    # ROLE_TIMES: the charge above the pedestal level, in p.e. The training computes the time
    # resolution from this row and the next two.
    "charge",
    # ROLE_TIMES: the pedestal width, in p.e.
    "pedestal_width",
    # ROLE_TIMES: the image's duration (the standard deviation of its peak times), in ns.
    "duration",
)
#: The integer rows of a block.
_INDEX_ROWS = (
    # Index into TelescopeArray.telescopes.
    "telescope",
    # ROLE_CHARGES and ROLE_TIMES: index into Batch.images.
    "image",
    # ROLE_TIMES: the pixel's position in its image's list in CleanedImages.pixel.
    "place",
)

#: One block. It has double precision, because -ln L has flat valleys. In single precision, the
#: rounding of the processor decides where in such a valley the fit ends.
BLOCK_DTYPE = np.dtype(
    [
        *((name, "f8", BLOCK_SIZE) for name in _FLOAT_ROWS),
        # Derivatives of the refined model's light in p.e. (for ROLE_TIMES, of its arrival time)
        # with respect to the shower's parameters, at the parameters that were evaluated last.
        ("jacobian", "f8", (N_PARAMETERS, BLOCK_SIZE)),
        *((name, "i4", BLOCK_SIZE) for name in _INDEX_ROWS),
        # Number of filled slots, including those of weight 0.
        ("count", "i8"),
        # One of the ROLE_* constants.
        ("role", "i8"),
        # Unused bytes, which make the block's size a multiple of a 64-byte cache line.
        ("padding", "u1", 48),
    ]
)


@subroutine
def slot_indices(count: int) -> range:
    """Return the slots of a block, in the form that lets the compiler vectorise a loop.

    Parameters
    ----------
    count
        The block's ``count``, a multiple of `VECTOR_WIDTH`.

    Returns
    -------
    range
        The indices from 0 to ``count - 1``.
    """
    # Rounding down changes nothing, but it shows the compiler that the slots fill whole vectors.
    whole_vectors = count & -VECTOR_WIDTH
    # An unsigned index needs no check for whether it counts from the end of the row.
    return range(np.uint64(whole_vectors))


class PixelBlocks(NamedTuple):
    """The pixels of the fits of a batch of events."""

    #: `BLOCK_DTYPE`, shape (n_blocks,): event after event.
    blocks: np.ndarray
    #: Shape (n_events + 1,). Event i has the blocks ``first_block[i]:first_block[i + 1]``.
    first_block: np.ndarray

    def of_events(self, start: int | np.integer, stop: int | np.integer) -> "PixelBlocks":
        """Select a range of events.

        Parameters
        ----------
        start, stop
            Index of the first event, and of the event after the last.

        Returns
        -------
        PixelBlocks
            The pixels of these events. The blocks are a view, not a copy.
        """
        first_block = self.first_block[start : stop + 1]
        blocks = self.blocks[first_block[0] : first_block[-1]]
        return PixelBlocks(blocks, first_block - first_block[0])

    def event_indices(self) -> np.ndarray:
        """Return the index of the event of each block, shape (n_blocks,)."""
        blocks_per_event = np.diff(self.first_block)
        return np.repeat(np.arange(len(blocks_per_event)), blocks_per_event)

    def in_use(self, role: int = ROLE_CHARGES) -> np.ndarray:
        """Return a mask of the slots that hold a pixel of one role.

        Parameters
        ----------
        role
            One of the ``ROLE_*`` constants.

        Returns
        -------
        np.ndarray
            Boolean, shape (n_blocks, BLOCK_SIZE).
        """
        count = np.where(self.blocks["role"] == role, self.blocks["count"], 0)
        is_filled = np.arange(BLOCK_SIZE) < count[:, np.newaxis]
        return is_filled & (self.blocks["weight"] > 0)
