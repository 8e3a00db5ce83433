"""Which version of ctapipe's data model an output follows.

The input's tables are copied as they are, so its version stands, but for one thing:
version 7.2 renamed the group of the particle type, and we write into that group.
"""

from typing import NamedTuple

import tables
from ctapipe.io.datawriter import DATA_MODEL_VERSION

from ...engine.containers import PARTICLE_TYPE

VERSION_KEY = "CTA PRODUCT DATA MODEL VERSION"
OLD_GROUP, NEW_GROUP = "classification", "particle_type"
_RENAMED = (7, 2, 0)


class DataModel(NamedTuple):
    """A version, and what it calls the particle type."""

    version: str
    particle_group: str


def _numbers(version: str) -> tuple[int, ...]:
    return tuple(int(part) for part in version.lstrip("v").split("."))


def data_model_for(source: tables.File) -> DataModel:
    """Return the data model of a copy of a file with our results added."""
    version = str(getattr(source.root._v_attrs, VERSION_KEY, DATA_MODEL_VERSION))
    if _numbers(version) >= _RENAMED:
        return DataModel(version, NEW_GROUP)
    # ctapipe's own writer would use the new name here, and so do we where the rest allows.
    if PARTICLE_TYPE == NEW_GROUP and _numbers(version) >= (7, 1, 0):
        return DataModel("v" + ".".join(map(str, _RENAMED)), NEW_GROUP)
    return DataModel(version, OLD_GROUP)
