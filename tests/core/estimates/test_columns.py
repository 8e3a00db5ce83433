import astropy.units as u
import pytest

from ctapipe_3dmodel.core.estimates import dl2_columns
from ctapipe_3dmodel.engine.containers import ShowerModel3DTelescopeContainer
from ctapipe_3dmodel.engine.results import ReconstructionProvenance
from ctapipe_3dmodel.io.rules.dl2_layout import TABLES

CONTAINERS = *(table.container for table in TABLES), ShowerModel3DTelescopeContainer
TYPES = dl2_columns.GEOMETRY, dl2_columns.ENERGY, dl2_columns.PARTICLE, dl2_columns.TELESCOPE


@pytest.mark.parametrize(("container", "rows"), list(zip(CONTAINERS, TYPES, strict=True)))
def test_every_field_has_its_column(container, rows):
    assert set(rows.names) == set(container.fields) - {
        "telescopes",
        *ReconstructionProvenance._fields,
    }


def test_the_columns_in_degrees_are_those_of_the_container():
    converted = {
        n for n, f in zip(dl2_columns.GEOMETRY.names, dl2_columns._FACTORS, strict=False) if f > 1
    }
    assert converted == {name for name, f in CONTAINERS[0].fields.items() if f.unit == u.deg}
