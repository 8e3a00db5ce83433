"""The pixels of a fit, laid out for vector instructions.

An event's pixels, of all telescopes, fill blocks of fixed size. Each quantity is a
row at a fixed place in its block, so the compiler can prove that no two overlap.
"""

from typing import NamedTuple

import numpy as np

from ..geometry.parameters import N_PARAMETERS
from ..numerics.compiled import subroutine

BLOCK_SIZE = 128
#: A block's count is a multiple of this; pixels of weight 0 make up the rest.
VECTOR_WIDTH = 8
#: The largest expected charge; it keeps powers of the charge finite.
MAX_EXPECTED_CHARGE = 1e8
#: What a block's pixels are compared with: their charges, the arrival times of one
#: image, or the trigger levels of non-triggered telescopes, of which each is one wide pixel.
ROLE_CHARGES, ROLE_TIMES, ROLE_NON_TRIGGERED = range(3)

_ROWS = (
    *("x", "y", "z"),  # line of sight p, in the fit frame
    *("telescope_x", "telescope_y", "telescope_z"),
    "weight",
    "measured",  # the quantity that the block's role compares: charge, time or ln of light
    "expected",  # the model's value for it, at the point that was evaluated last
    "width",  # the scale of its error
    "acceptance",  # S_tel Δω_pix cos θ of equation 1
    "blur2",  # angular variance added by optics and pixel
    # For CHARGES:
    "ceiling",  # more expected light than this changes nothing: the pixel is saturated
    "floor",  # nor does less than this: it was suppressed
    "fading",  # of the extractor's bias
    "fano",  # the likelihood's F
    "relative_variance",  # and its v
    # For TIMES, what their error is made of:
    *("charge", "pedestal_width", "duration"),
)
#: The indices of a pixel's telescope and image, and for TIMES its place in that image's list.
_INDICES = ("telescope", "image", "place")


@subroutine
def pixel_indices(count: int) -> range:
    """Return the places of a block's pixels, in the form that the compiler vectorises.

    They are unsigned, so that no index is checked for counting from the end, and they
    visibly fill whole vectors.
    """
    return range(np.uint64(count & -VECTOR_WIDTH))


def block_type(precision: str) -> np.dtype:
    """Return the type of a block whose rows are "f4" or "f8"."""
    return np.dtype(
        [(name, precision, BLOCK_SIZE) for name in _ROWS]
        # Of the refined model's prediction, at the point that was evaluated last.
        + [("jacobian", precision, (N_PARAMETERS, BLOCK_SIZE))]
        + [(name, "i4", BLOCK_SIZE) for name in _INDICES]
        + [("count", "i8"), ("role", "i8"), ("padding", "u1", 48)]
    )


#: Fits run in single precision, which doubles the pixels of one instruction.
BLOCK_DTYPE, DOUBLE_BLOCK_DTYPE = block_type("f4"), block_type("f8")


class PixelBlocks(NamedTuple):
    """The pixels of a batch of events."""

    blocks: np.ndarray  # BLOCK
    first_block: np.ndarray  # of each event, and the end of the last

    def of_events(self, start: int | np.integer, stop: int | np.integer) -> "PixelBlocks":
        """Return the pixels of a range of events."""
        first = self.first_block[start : stop + 1]
        return PixelBlocks(self.blocks[first[0] : first[-1]], first - first[0])

    def event_indices(self) -> np.ndarray:
        """Return the event of each block."""
        return np.repeat(np.arange(len(self.first_block) - 1), np.diff(self.first_block))

    def in_use(self, role: int = ROLE_CHARGES) -> np.ndarray:
        """Tell which places in the blocks hold a pixel of one role."""
        count = np.where(self.blocks["role"] == role, self.blocks["count"], 0)
        return (np.arange(BLOCK_SIZE) < count[:, None]) & (self.blocks["weight"] > 0)

    def widened(self) -> "PixelBlocks":
        """Return a copy in double precision, for numerical derivatives."""
        with np.errstate(invalid="ignore"):  # unused places hold anything
            return PixelBlocks(self.blocks.astype(DOUBLE_BLOCK_DTYPE), self.first_block)
