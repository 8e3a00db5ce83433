"""Decide whether the ``is_valid`` flags of a file's images carry information.

An image whose flag is false is not fitted. But false is also ctapipe's default, so a program
that never sets the flag writes only invalid images. The flags of such a file are ignored. It is
recognised by the first images of its telescopes.
"""

import tables

from .files import IMAGES_GROUP

#: The number of images that are inspected at the start of each telescope's table. The value is
#: chosen so that a few invalid images do not mislead, and the whole file need not be read.
_N_INSPECTED_IMAGES = 100

#: The warning of the event loop and of the table-wise tool for a file whose flags are ignored.
IS_VALID_UNSET_WARNING = (
    "None of the input's first images has is_valid set, so that flag is ignored and all images "
    "are fitted. Set it in the program that writes the file."
)


def file_sets_is_valid(h5file: tables.File) -> bool:
    """Tell whether the ``is_valid`` flags of a file's images must be respected.

    Parameters
    ----------
    h5file
        An open ctapipe file.

    Returns
    -------
    bool
        True if any telescope has a valid image among its first `_N_INSPECTED_IMAGES`. Also true
        for a file without image tables, whose images ctapipe's calibrator makes and flags.
    """
    image_tables = list(h5file.get_node(IMAGES_GROUP)) if IMAGES_GROUP in h5file else []
    if not image_tables:
        return True
    return any(_has_early_valid_image(table) for table in image_tables)


def _has_early_valid_image(table: tables.Table) -> bool:
    if "is_valid" not in table.colnames:
        return False
    return bool(table.read(0, _N_INSPECTED_IMAGES, field="is_valid").any())
