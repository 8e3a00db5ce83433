"""Whether an image's ``is_valid`` means anything. ctapipe's default for it is false."""

import tables

from .files import IMAGES_GROUP

#: So many images of each telescope are looked at.
_PEEK = 100
NEVER_SET = (
    "None of the input's first images has is_valid set, so that flag is ignored and all are "
    "fitted. Set it where the file is made."
)


def sets_is_valid(h5file: tables.File) -> bool:
    """Tell whether the writer of a file has set the flag: whether any early image has it."""
    nodes = list(h5file.get_node(IMAGES_GROUP)) if IMAGES_GROUP in h5file else []
    return not nodes or any(
        "is_valid" in table.colnames and table.read(0, _PEEK, field="is_valid").any()
        for table in nodes
    )
