"""The corrections file, and what its corrections do to a reconstruction."""

import json
from dataclasses import replace

import numpy as np
import pytest
from ctapipe.core import ToolConfigurationError
from hypothesis import example, given
from hypothesis import strategies as st
from support.data import (
    GAMMANESS,
    GAMMAS,
    GEOMETRY,
    ROOT,
    apply,
    assert_same_dl2,
    ours,
    process,
    reconstruct,
    truth,
)
from support.events import table_miss
from support.misaligned import with_pixel_gains

from ctapipe_3dmodel.calibration.corrections import (
    CORRECTION_LIMITS,
    Corrections,
    apply_corrections,
    dump_corrections,
    read_corrections,
)
from ctapipe_3dmodel.reconstructor import get_engine

ALLOWED_NUMBERS = {
    name: st.floats(*limits)
    for name, limits in CORRECTION_LIMITS.items()
    if not name.startswith("pixel")
}
ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=3),
    st.lists,
    max_leaves=4,
)


@pytest.fixture(scope="module")
def engine(build):
    return get_engine(build())


@pytest.fixture(scope="module")
def nominal(engine):
    return Corrections.fault_free(engine.instrument, engine.tel_ids)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("corrections") / "corrections.json"


def changed(corrections, telescope=0, **entries):
    telescopes = list(corrections.telescopes)
    telescopes[telescope] = replace(telescopes[telescope], **entries)
    return replace(corrections, telescopes=telescopes)


def is_allowed(name, value):
    """Tell whether the first of the demo array's telescopes may have an entry."""

    def is_number(number):
        lowest, highest = CORRECTION_LIMITS.get(name, (-1e7, 1e7))
        return type(number) in (int, float) and lowest <= number <= highest

    if name == "excluded":
        return True
    if name == "position_m":
        return type(value) is list and len(value) == 3 and all(map(is_number, value))
    if name in ("pixel_delay_ns", "pixel_gain"):
        return type(value) is list and len(value) in (0, 960) and all(map(is_number, value))
    if name == "tel_id":
        return is_number(value) and int(value) not in (2, 3, 4)
    return name in (*CORRECTION_LIMITS, "n_pixels") and is_number(value)


@given(st.fixed_dictionaries(ALLOWED_NUMBERS), st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))
def test_a_file_reads_back(nominal, path, entries, encoding):
    corrections = changed(nominal, **entries)
    path.write_text(dump_corrections(corrections), encoding=encoding)
    assert read_corrections(path).checksum == corrections.checksum


def test_the_checksum_follows_the_corrections(nominal):
    assert changed(nominal, light_yield=0.9).checksum != nominal.checksum
    assert replace(nominal, name="other.json").checksum == nominal.checksum


def test_corrections_that_change_nothing_have_the_checksum_0(nominal, path):
    path.write_text(dump_corrections(nominal))
    assert read_corrections(path).checksum == 0
    assert changed(nominal, pixel_gain=[1.1] * 960).checksum != 0


def test_a_file_of_version_1_keeps_its_checksum_and_gets_a_delay_error():
    corrections = read_corrections(ROOT / "tests" / "released" / "0.2.0" / "corrections.json")
    assert corrections.checksum == 0x42B6C367
    errors = [telescope.delay_error_ns for telescope in corrections.telescopes]
    assert errors == pytest.approx([0.37 * 2, 0, 0, 0])


@given(
    st.sampled_from([*CORRECTION_LIMITS, "tel_id", "n_pixels", "position_m", "excluded", "gains"]),
    ANY_JSON,
)
@example("plate_scale", 1.5)
@example("plate_scale", 2.5)
@example("plate_scale", True)
@example("rotation_deg", float("nan"))
@example("pixel_gain", [1.0] * 959)
@example("pixel_gain", [0.0] * 960)
@example("tel_id", 2)
def test_any_entry_is_read_or_refused_by_name(nominal, path, name, value):
    content = json.loads(dump_corrections(nominal))
    content["telescopes"][0][name] = value
    path.write_text(json.dumps(content))
    if not is_allowed(name, value):
        with pytest.raises(ToolConfigurationError, match=f"cannot be used: .*{name}"):
            read_corrections(path)
        return

    stored = getattr(read_corrections(path).telescopes[0], name)
    if name == "excluded":
        assert bool(stored) == bool(value)
    elif name in ("tel_id", "n_pixels"):
        assert stored == int(value)
    else:
        assert stored == value


@pytest.mark.parametrize(
    ("entries", "cause"),
    [
        ({"position_m": [0, 0, 0]}, "different position"),
        ({"n_pixels": 499}, "not 499"),
        ({"mirror_area_m2": 50}, "different mirror area"),
    ],
)
def test_corrections_of_another_array_are_refused(build, nominal, path, entries, cause):
    path.write_text(dump_corrections(changed(nominal, **entries)))
    with pytest.raises(ToolConfigurationError, match=f"another array.*{cause}"):
        build(corrections_file=path)


def test_corrections_need_one_telescope_of_the_array(build, nominal, path, caplog):
    first_only = replace(nominal, telescopes=nominal.telescopes[:1])
    path.write_text(dump_corrections(first_only))
    build(corrections_file=path)
    assert "no corrections for the telescopes [2, 3, 4]" in caplog.text

    path.write_text(dump_corrections(changed(first_only, tel_id=9)))
    with pytest.raises(ToolConfigurationError, match="no telescope in common"):
        build(corrections_file=path)


@pytest.mark.parametrize(
    ("replacement", "message"),
    [('"version": 3', "newer ctapipe_3dmodel"), ('"version": 2, "version": 2', "given twice")],
)
def test_a_later_version_and_a_repeated_entry_are_refused(nominal, path, replacement, message):
    path.write_text(dump_corrections(nominal).replace('"version": 2', replacement))
    with pytest.raises(ToolConfigurationError, match=message):
        read_corrections(path)


def test_a_plate_scale_shrinks_the_pixels_with_their_distances(engine, nominal):
    before = engine.setup.array
    after = apply_corrections(engine.setup, changed(nominal, plate_scale=2.0).telescopes).array
    for column, factor in (("radius", 2), ("solid_angle", 4)):
        np.testing.assert_allclose(
            before.telescopes[column] / after.telescopes[column], [factor, 1, 1, 1]
        )
    assert before.pixels["solid_angle"][0] == pytest.approx(4 * after.pixels["solid_angle"][0])
    np.testing.assert_array_equal(before.pixels[960:], after.pixels[960:])


def test_a_corrected_time_is_the_stored_time_in_ns_minus_the_delay(engine, nominal):
    delays = np.linspace(-3, 3, 960)
    corrections = changed(nominal, time_scale=2.0, pixel_delay_ns=delays.tolist())
    setup = apply_corrections(engine.setup, corrections.telescopes)
    true_times = np.linspace(10, 20, 960)
    batch = engine.make_blank_batch()._replace(
        charge=np.ones(960, np.float32), time=(2 * (true_times + delays)).astype(np.float32)
    )
    batch.images["first_charge"] = 0
    np.testing.assert_allclose(setup.corrections(setup.array, batch).time, true_times, rtol=1e-5)


@pytest.mark.slow
def test_the_gain_correction_restores_resolution_and_gamma_efficiency(nominal, dl2, path, tmp_path):
    gammas, gains = with_pixel_gains(GAMMAS, tmp_path / "gains.h5", log_rms=0.3)
    telescopes = [
        replace(telescope, pixel_gain=gains[telescope.tel_id].tolist())
        for telescope in nominal.telescopes
    ]
    path.write_text(dump_corrections(replace(nominal, telescopes=telescopes)))
    fault_free = ours(dl2["refined", "gamma"])
    faulty = reconstruct(gammas, model="refined")
    corrected = reconstruct(gammas, model="refined", corrections_file=path)

    def angular_resolution(results):
        return np.quantile(table_miss(results, truth(GAMMAS)), 0.68)

    assert angular_resolution(faulty) > 1.08 * angular_resolution(fault_free)
    assert angular_resolution(corrected) < 1.03 * angular_resolution(fault_free)

    gammaness = f"{GAMMANESS}_prediction"
    bright = fault_free[f"{GEOMETRY}_average_intensity"] > 100
    cut = np.nanquantile(fault_free[gammaness][bright], 0.2)
    assert np.mean(faulty[gammaness][bright] > cut) < 0.7
    assert np.mean(corrected[gammaness][bright] > cut) > 0.77


def test_both_tools_apply_corrections_alike(nominal, path, model, tmp_path):
    corrections = changed(
        nominal, rotation_deg=2, time_scale=1.2, light_yield=0.8, pixel_gain=[1.1] * 960
    )
    corrections = changed(corrections, telescope=3, excluded="mirrored")
    path.write_text(dump_corrections(corrections))
    options = (f"--{GEOMETRY}.corrections_file={path}", "-m", 30)
    applied = apply(GAMMAS, tmp_path / "apply.h5", model, *options)
    processed = process(GAMMAS, tmp_path / "process.h5", model, *options)
    assert_same_dl2(applied, processed)
    assert not ours(applied)[f"{GEOMETRY}_telescopes"][:, 3].any()
