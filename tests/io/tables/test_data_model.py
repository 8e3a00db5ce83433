from types import SimpleNamespace

import pytest

from ctapipe_3dmodel.io.tables import data_model


@pytest.mark.parametrize(
    ("input_version", "group_of_ctapipe", "expected"),
    [
        ("v7.0.0", "particle_type", ("v7.0.0", "classification")),
        ("v7.1.0", "classification", ("v7.1.0", "classification")),
        ("v7.1.0", "particle_type", ("v7.2.0", "particle_type")),
        ("v7.2.0", "classification", ("v7.2.0", "particle_type")),
        ("v7.10.0", "particle_type", ("v7.10.0", "particle_type")),
    ],
)
def test_only_version_7_1_is_upgraded(monkeypatch, input_version, group_of_ctapipe, expected):
    monkeypatch.setattr(data_model, "PARTICLE_TYPE", group_of_ctapipe)
    header = SimpleNamespace(**{"CTA PRODUCT DATA MODEL VERSION": input_version})
    h5file = SimpleNamespace(root=SimpleNamespace(_v_attrs=header))
    assert data_model.choose_data_model(h5file) == expected
