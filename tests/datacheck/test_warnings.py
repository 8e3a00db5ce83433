"""Every run says what is wrong with its instrument, and a sound one says nothing."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from support.data import GAMMAS, HESS2, PROTONS, process, reconstruct
from support.misaligned import faulty_run

from ctapipe_3dmodel.datacheck.findings import Unknown, robust_system, single_out
from ctapipe_3dmodel.datacheck.image_sample import ranges

SIGNS = {
    "time_unit": "in samples",
    "delays": "cables",
    "pointing": "Telescope 4 has a stated pointing",
    "mirrored": "Telescope 4 sees the mirror image",
    "scrambled": "Telescope 4 has torn images",
    "wrong_events": "Telescope 1 has images that do not belong",
}


@pytest.mark.parametrize("fault", SIGNS)
def test_a_fault_is_named_and_nothing_else(fault, model, tmp_path, caplog):
    reconstruct(faulty_run(tmp_path, fault)[0], model=model)
    (record,) = (r for r in caplog.records if "ctapipe-3dmodel-check" in r.message)
    assert SIGNS[fault] in record.message


def test_the_event_loop_warns_too(tmp_path, capsys):
    process(faulty_run(tmp_path, "mirrored")[0], tmp_path / "out.h5", "paper")
    assert SIGNS["mirrored"] in capsys.readouterr().err


@pytest.mark.parametrize("path", [GAMMAS, PROTONS, HESS2])
def test_a_sound_run_gets_no_warning(path, model, caplog):
    reconstruct(path, model=model)
    assert not caplog.records


@given(st.lists(st.tuples(st.integers(0, 50), st.integers(0, 5)), min_size=1))
def test_ranges_follow_one_another(parts):
    expected = [k for start, count in parts for k in range(start, start + count)]
    assert ranges(*np.transpose(parts)).tolist() == expected


@given(st.integers(0, 4), st.floats(0.3, 2), st.integers(0, 100))
def test_one_faulty_telescope_is_singled_out_despite_outliers(faulty, size, seed):
    rng, truth = np.random.default_rng(seed), size * np.eye(5)[faulty]
    one = rng.integers(5, size=1000)
    design = np.eye(5)[one] - np.eye(5)[(one + rng.integers(1, 5, 1000)) % 5]
    measured = design @ truth + 0.2 * rng.standard_t(2, 1000)
    system = robust_system(sparse.csr_array(design), measured, np.arange(1000), np.full(5, 10.0))
    values, errors, flags = (own[:, 0] for own in single_out(system, [Unknown(1, 10, 0, 0.1)]))
    assert flags.tolist() == (truth > 0).tolist()
    assert (np.abs(values - truth) < 4.5 * errors).all()
    assert (errors < 0.03).all()
