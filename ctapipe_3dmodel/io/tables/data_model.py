"""The header of an output file: the version of ctapipe's data model, and the product metadata.

The tables of the input are copied as they are, so the output follows the input's version of the
data model, with one exception. Version 7.2 renamed the DL2 group ``classification``, which holds
the gammaness, to ``particle_type``. ctapipe 0.28 writes version 7.1, and ctapipe 0.29 and later use
the new name. With these later versions of ctapipe, an input of version 7.1 therefore gives an
output of version 7.2. A still older input keeps its version and the old name.
"""

from typing import Any, NamedTuple

import tables
from ctapipe.core import Provenance
from ctapipe.io import metadata
from ctapipe.io.datawriter import DATA_MODEL_VERSION

from ...engine.containers import PARTICLE_TYPE

#: The name of the DL2 group of the particle type before version 7.2 of the data model.
CLASSIFICATION_GROUP = "classification"
#: Its name from version 7.2 on.
PARTICLE_TYPE_GROUP = "particle_type"

#: The first version of the data model with the group ``particle_type``.
_RENAMING_VERSION = (7, 2, 0)
#: The version before it. A file of this version is a valid 7.2 file once the group is renamed.
_UPGRADABLE_VERSION = (7, 1, 0)

#: The attribute of a file's root group that holds the version of the data model, such as "v7.2.0".
_VERSION_KEY = "CTA PRODUCT DATA MODEL VERSION"
#: The attribute that lists the file's data levels, separated by commas.
_DATA_LEVELS_KEY = "CTA PRODUCT DATA LEVELS"


class DataModel(NamedTuple):
    """A version of the data model, and its name for the DL2 group of the particle type."""

    version: str
    particle_group: str


def choose_data_model(source: tables.File) -> DataModel:
    """Return the data model for a copy of a file to which the 3D model's results are added."""
    version = str(getattr(source.root._v_attrs, _VERSION_KEY, DATA_MODEL_VERSION))
    version_numbers = tuple(int(part) for part in version.lstrip("v").split("."))
    if version_numbers >= _RENAMING_VERSION:
        return DataModel(version, PARTICLE_TYPE_GROUP)
    # If the installed ctapipe would write the new name, follow it where the other tables allow.
    ctapipe_uses_new_name = PARTICLE_TYPE == PARTICLE_TYPE_GROUP
    if ctapipe_uses_new_name and version_numbers >= _UPGRADABLE_VERSION:
        upgraded_version = "v" + ".".join(str(number) for number in _RENAMING_VERSION)
        return DataModel(upgraded_version, PARTICLE_TYPE_GROUP)
    return DataModel(version, CLASSIFICATION_GROUP)


def update_file_header(h5file: tables.File, data_model: DataModel, keep_images: bool) -> None:
    """Change the header that was copied from the input, so that it describes the output."""
    input_levels = str(getattr(h5file.root._v_attrs, _DATA_LEVELS_KEY, ""))
    data_levels = {level for level in input_levels.split(",") if level}
    data_levels.add("DL2")
    if not keep_images:
        data_levels.discard("DL1_IMAGES")

    # A new Product has a fresh id and the current time.
    product = metadata.Product()
    header = {
        _DATA_LEVELS_KEY: ",".join(sorted(data_levels)),
        _VERSION_KEY: data_model.version,
        "CTA PRODUCT ID": product.id_,
        "CTA PRODUCT CREATION TIME": product.creation_time.iso,
    }
    metadata.write_to_hdf5(header | _describe_current_activity(product), h5file)


def _describe_current_activity(product: metadata.Product) -> dict[str, Any]:
    """Return the header entries that name the running tool, if there is one."""
    activity = Provenance().current_activity
    if activity is None:
        return {}
    # ctapipe converts only a complete Reference to header entries.
    reference = metadata.Reference(
        contact=metadata.Contact(),
        product=product,
        process=metadata.Process(),
        activity=metadata.Activity.from_provenance(activity.provenance),
        instrument=metadata.Instrument(),
    )
    entries = reference.to_dict()
    return {key: value for key, value in entries.items() if key.startswith("CTA ACTIVITY")}
