"""The corrections file."""

import json
from dataclasses import replace

import pytest
from ctapipe.core import ToolConfigurationError
from hypothesis import given
from hypothesis import strategies as st
from support.data import GAMMAS, apply, assert_same_dl2, process

from ctapipe_3dmodel.calibration.corrections import (
    LIMITS,
    Corrections,
    dump_corrections,
    read_corrections,
)
from ctapipe_3dmodel.reconstructor import get_engine

NUMBERS = {k: st.floats(*limits) for k, limits in LIMITS.items() if not k.startswith("pixel")}
JUNK = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=3),
    st.lists,
    max_leaves=4,
)


@pytest.fixture(scope="module")
def none(build):
    engine = get_engine(build())
    return Corrections.none_for(engine.instrument, engine.tel_ids)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("corrections") / "corrections.json"


def changed(none, **entries):
    return replace(none, telescopes=[replace(none.telescopes[0], **entries), *none.telescopes[1:]])


@given(st.fixed_dictionaries(NUMBERS), st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))
def test_a_file_reads_back(none, path, entries, encoding):
    path.write_text(dump_corrections(own := changed(none, **entries)), encoding=encoding)
    assert read_corrections(path).checksum == own.checksum


@given(st.sampled_from([*LIMITS, "tel_id", "n_pixels", "position_m", "excluded", "yield"]), JUNK)
def test_any_entry_is_read_or_refused_by_name(none, path, name, value):
    content = json.loads(dump_corrections(none))
    content["telescopes"][0][name] = value
    path.write_text(json.dumps(content))
    try:
        outcome = f"{name} of {len(read_corrections(path).telescopes)} telescopes"
    except ToolConfigurationError as error:
        outcome = str(error)
    assert name in outcome or "twice" in outcome or "must be a list" in outcome


@pytest.mark.parametrize(
    ("entries", "cause"),
    [({"position_m": [0, 0, 0]}, "stands elsewhere"), ({"n_pixels": 499}, "not 499")],
)
def test_those_of_another_array_are_refused(build, none, path, entries, cause):
    path.write_text(dump_corrections(changed(none, **entries)))
    with pytest.raises(ToolConfigurationError, match=f"another array.*{cause}"):
        build(corrections_file=path)


def test_a_later_version_is_refused(none, path):
    path.write_text(dump_corrections(none).replace('"version": 1', '"version": 2'))
    with pytest.raises(ToolConfigurationError, match="newer ctapipe_3dmodel"):
        read_corrections(path)


def test_both_tools_apply_them_alike(none, path, model, tmp_path):
    entries = {"rotation_deg": 2, "time_scale": 1.2, "light_yield": 0.8, "pixel_gain": [1.1] * 960}
    own = changed(none, **entries)
    own = replace(
        own, telescopes=[*own.telescopes[:3], replace(own.telescopes[3], excluded="mirrored")]
    )
    path.write_text(dump_corrections(own))
    options = f"--ShowerModel3DReconstructor.corrections_file={path}", "-m", 30
    assert_same_dl2(
        *(
            tool(GAMMAS, tmp_path / f"{tool.__name__}.h5", model, *options)
            for tool in (apply, process)
        )
    )
