"""The pulse-height trigger of benchmarks/record.py, and its effect on the paper's cuts."""

import json
import subprocess
import sys

import electronics
import numpy as np
import pytest
import record
from light_file import (
    EVENT_DTYPE,
    THROWN_ENERGY_EDGES_TEV,
    THROWN_IMPACT_EDGES_M,
    LightImage,
    pack_images,
)
from pulse_trigger import is_camera_trigger, read_out_telescopes
from support.data import ROOT, SHARED, apply, needs_shared
from telescopes import HESS1, N_SAMPLES, pixel_centres

from ctapipe_3dmodel.performance.event_sample import read_weighted_samples
from ctapipe_3dmodel.performance.gamma_hadron_separation import compute_cut_performance

HESS1_OPTIONS = ("--telescopes", "1", "2", "3", "4")
PEAK_TIME_NS = 17


def pixels_in_a_row(*steps):
    """Return the ids of pixels at these numbers of steps from one pixel. A step is 0.16°."""
    centres = pixel_centres(HESS1)
    places = [centres[480] + (step * HESS1.pixel_pitch_m, 0) for step in steps]
    distances = np.linalg.norm(centres - np.array(places)[:, np.newaxis], axis=2)
    assert distances.min(axis=1) == pytest.approx(0, abs=1e-9)
    return distances.argmin(axis=1)


def waveforms(charge_pe=6.0, steps=(0, 1, 2), delays_ns=0, time_spread_ns=0):
    """Return a camera's waveforms without noise, with equal pulses in a row of pixels."""
    peak_time_ns = np.full(len(steps), PEAK_TIME_NS) + delays_ns
    width_ns = np.full(len(steps), np.hypot(HESS1.pulse_width_ns, time_spread_ns))
    samples = np.zeros((HESS1.n_pixels, N_SAMPLES))
    samples[pixels_in_a_row(*steps)] = charge_pe * electronics.sample_pulses(peak_time_ns, width_ns)
    return samples


def test_the_threshold_is_the_height_of_5_point_3_simultaneous_photoelectrons():
    assert is_camera_trigger(waveforms(charge_pe=5.4))
    assert not is_camera_trigger(waveforms(charge_pe=5.2))
    assert not is_camera_trigger(waveforms(charge_pe=0))


def test_a_large_charge_does_not_trigger_if_it_is_spread_in_time():
    spread_out = waveforms(charge_pe=10, time_spread_ns=3)
    assert spread_out.sum(axis=1).max() == pytest.approx(10, rel=1e-3)
    assert not is_camera_trigger(spread_out)
    assert is_camera_trigger(waveforms(charge_pe=13, time_spread_ns=3))


def test_two_pixels_do_not_trigger():
    assert not is_camera_trigger(waveforms(charge_pe=100, steps=(0, 1)))


def test_the_pixels_must_fire_in_the_same_sample():
    assert not is_camera_trigger(waveforms(delays_ns=[0, 0, 1]))
    # Higher pulses stay above the threshold for longer, and so overlap.
    assert is_camera_trigger(waveforms(charge_pe=10, delays_ns=[0, 0, 1]))


def test_the_pixels_must_lie_within_0_point_6_degrees_of_one_of_them():
    assert is_camera_trigger(waveforms(steps=(-3, 0, 3)))
    assert not is_camera_trigger(waveforms(steps=(-3, 0, 4)))


def test_the_central_pixel_must_fire_in_that_sample_too():
    assert not is_camera_trigger(waveforms(steps=(-3, -2, 0, 3), delays_ns=[0, 0, 10, 0]))


def test_two_telescopes_must_trigger_and_only_they_are_read_out():
    bright, faint = waveforms(), waveforms(charge_pe=4)
    assert read_out_telescopes({1: bright, 2: faint, 4: bright}) == [1, 4]
    assert read_out_telescopes({1: bright, 2: faint, 4: faint}) == []


@pytest.fixture
def recording(tmp_path, monkeypatch):
    """Builds a recording of three events, in which 1, 2 and 3 of three images are bright."""
    pixel_ids = np.sort(pixels_in_a_row(0, 1, 2))
    bright, faint = (
        LightImage(pixel_ids, np.full(3, count), np.full(3, PEAK_TIME_NS), np.zeros(3))
        for count in (50, 1)
    )
    images = [bright, faint, faint, bright, faint, bright, bright, bright, bright]
    events = [(1, event_id, 3, 1, 70, 180, 0, 0, 2e4, 300) for event_id in (101, 102, 103)]
    run = {"run": 1, "particle": "gamma", "n": 1, "reuse": 3, "e0": 0.1, "e1": 10, "index": -2}
    run |= {"zenith": 20, "azimuth": 180, "cone": 0, "radius": 100, "offset": 0}
    path = tmp_path / "light.npz"
    np.savez(
        path,
        events=np.array(events, EVENT_DTYPE),
        notes=json.dumps({"array": "hess", "runs": [run]}),
        atmosphere=[[0, 8, 16, 24], np.geomspace(1e-3, 5e-5, 4), np.geomspace(1000, 50, 4)],
        thrown_1=np.zeros((len(THROWN_IMPACT_EDGES_M) - 1, len(THROWN_ENERGY_EDGES_TEV) - 1)),
        **pack_images(list(zip(3 * [1, 2, 3], images, strict=True))),
    )
    monkeypatch.setattr(electronics, "_N_NOISE_WAVEFORMS", 1000)

    def build(*options):
        monkeypatch.setattr(sys, "argv", ["record.py", str(path), "-o", "unused.h5", *options])
        return record.Recording(record.parse_options())

    return build


def test_the_trigger_removes_images_and_leaves_the_others_as_they_are(recording):
    soft = {event.index.event_id: event for event in recording(*HESS1_OPTIONS)}
    pulse = {event.index.event_id: event for event in recording(*HESS1_OPTIONS, "--pulse-trigger")}
    assert [list(event.dl1.tel) for event in soft.values()] == 3 * [[1, 2, 3]]
    assert list(pulse) == [102, 103]
    for event_id, tel_ids in {102: [1, 3], 103: [1, 2, 3]}.items():
        event = pulse[event_id]
        assert event.trigger.tels_with_trigger == tel_ids
        assert list(event.dl1.tel) == list(event.simulation.tel) == tel_ids
        for tel_id, dl1 in event.dl1.tel.items():
            np.testing.assert_array_equal(dl1.image, soft[event_id].dl1.tel[tel_id].image)


def test_max_events_counts_the_events_that_trigger(recording):
    events = recording(*HESS1_OPTIONS, "--pulse-trigger", "--max-events=1")
    assert [event.index.event_id for event in events] == [102]


@pytest.mark.parametrize(
    "options", [(), ("--telescopes", "1", "5"), (*HESS1_OPTIONS, "--coarse", "0.28", "0.4")]
)
def test_other_telescopes_are_refused(recording, options):
    with pytest.raises(SystemExit, match=r"only for H\.E\.S\.S\. I.*--telescopes 1 2 3 4"):
        recording("--pulse-trigger", *options)


@pytest.mark.slow
@needs_shared
def test_the_trigger_raises_the_gamma_efficiency_of_the_papers_cuts(tmp_path):
    def reconstruct(particle, *options):
        light = SHARED / "data" / "light" / f"hess_test_{particle}_z20.npz"
        command = [sys.executable, ROOT / "benchmarks" / "record.py", light, *HESS1_OPTIONS]
        subprocess.run([*command, "-o", tmp_path / "dl1.h5", *options], check=True)
        return apply(tmp_path / "dl1.h5", tmp_path / f"{particle}_{len(options)}.h5", "paper")

    def read_samples(*options):
        gamma_path, proton_path = reconstruct("gamma", *options), reconstruct("proton", *options)
        return read_weighted_samples([gamma_path], [proton_path], gamma_index=2.4, proton_index=2.7)

    soft_samples, pulse_samples = read_samples(), read_samples("--pulse-trigger")
    for all_events, kept_events in zip(soft_samples, pulse_samples, strict=True):
        assert 0.6 < len(kept_events) / len(all_events) < 0.75

    soft, pulse = compute_cut_performance(*soft_samples), compute_cut_performance(*pulse_samples)
    assert pulse.efficiency_shape > soft.efficiency_shape + 0.03
    assert pulse.efficiency_global > soft.efficiency_global + 0.03
