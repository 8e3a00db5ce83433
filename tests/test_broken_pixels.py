import numpy as np
import pytest
from ctapipe.containers import PixelStatus
from support.data import ENERGY
from support.events import fit, fresh, miss, thinned

BROKEN = np.random.default_rng(3).random((5, 960)) < 0.2


def summary(shower):
    return shower.alt.value, shower.core_x.value, shower.omega, shower.average_intensity


def without(event):
    event = fresh(event)
    for tel_id, dl1 in event.dl1.tel.items():
        dl1.image[BROKEN[tel_id]] = np.nan
    return event


@pytest.mark.parametrize("charge", [0, 1e4, -1e4])
@pytest.mark.parametrize("way", ["outlier_mask", "pixel_status", "config"])
def test_flagged_pixels_stay_out_whatever_they_hold(build, model, event, way, charge):
    reconstructor = build(model=model)
    whole, expected = (
        summary(fit(reconstructor, fresh(event))),
        summary(fit(reconstructor, without(event))),
    )
    for tel_id, dl1 in event.dl1.tel.items():
        dl1.image[BROKEN[tel_id]] = charge
        if way == "outlier_mask":
            event.monitoring.tel[tel_id].camera.coefficients.outlier_mask = BROKEN[tel_id][None]
        elif way == "pixel_status":
            event.r1.tel[tel_id].pixel_status = ~BROKEN[tel_id] * np.uint8(
                PixelStatus.HIGH_GAIN_STORED
            )
    if way == "config":
        reconstructor.broken_pixels = [
            ("id", t, np.flatnonzero(BROKEN[t]).tolist()) for t in event.dl1.tel
        ]
    assert summary(fit(reconstructor, event)) == expected != whole


def test_an_outlier_of_the_other_gain_is_kept(reconstructor, event):
    expected = summary(fit(reconstructor, fresh(event)))
    event.monitoring.tel[1].camera.coefficients.outlier_mask = np.array(
        [np.zeros(960), BROKEN[1]], bool
    )
    event.r1.tel[1].selected_gain_channel = np.zeros(960, np.int8)
    assert summary(fit(reconstructor, event)) == expected


def test_saturated_pixels_are_lower_limits(build, model, bright):
    def sizes(level, clipped):
        reconstructor, out = build(model=model, saturation_level_pe=level), []
        for original in bright:
            event = fresh(original)
            if max(dl1.image.max() for dl1 in event.dl1.tel.values()) > 250:
                for dl1 in event.dl1.tel.values():
                    dl1.image[dl1.image >= 60] = clipped or dl1.image[dl1.image >= 60]
                reconstructor(event)
                out.append(event.dl2.stereo.energy[ENERGY].energy.value)
        return np.log(out)

    whole, declared, ignored = sizes(2000, None), sizes(60, 60), sizes(2000, 60)
    np.testing.assert_allclose(declared, sizes(60, 120), atol=0.01)
    assert len(whole) > 10
    assert abs(np.nanmedian(declared - whole)) < 0.6 * abs(np.nanmedian(ignored - whole))


def test_pedestal_widths_come_from_the_monitoring_where_it_has_them(build, event):
    def refined(**traits):
        return summary(fit(build(model="refined", **traits), event))

    default, by_trait = refined(), refined(pedestal_width_pe=[("id", 1, 3.0)])
    event.monitoring.tel[1].camera.pixel_statistics.pedestal_image.std = np.full((1, 960), 3.0)
    event.monitoring.tel[2].camera.pixel_statistics.pedestal_image.std = np.full((1, 960), np.nan)
    assert refined() == by_trait != default


def test_declared_efficiency_leaves_the_energy_unbiased(build, model, gammas):
    def log_energies(reconstructor, efficiency):
        rng, out = np.random.default_rng(0), []
        for original in gammas:
            if original.simulation.shower.energy.value > 0.4:
                reconstructor(event := thinned(original, efficiency, rng))
                out.append(event.dl2.stereo.energy[ENERGY].energy.value)
        return np.log(out)

    nominal = log_energies(build(model=model), 1.0)
    true = [
        e.simulation.shower.energy.value for e in gammas if e.simulation.shower.energy.value > 0.4
    ]
    assert abs(np.nanmedian(nominal - np.log(true))) < 0.06
    assert (
        abs(np.nanmedian(log_energies(build(model=model, optical_efficiency=0.7), 0.7) - nominal))
        # The paper's fixed thresholds cut more of a fainter image, which the trait cannot undo.
        < {"paper": 0.06, "refined": 0.04}[model]
    )
    assert np.nanmedian(log_energies(build(model=model), 0.7) - nominal) < -0.25


def test_a_fifth_of_the_pixels_broken_costs_little(reconstructor, model, gammas):
    rng = np.random.default_rng(0)
    ideal = [(thinned(event, 1.0, rng), event.simulation.shower) for event in gammas]
    whole, broken = (
        np.array([miss(fit(reconstructor, change(event)), true) for event, true in ideal])
        for change in (fresh, without)
    )
    # Many demo images barely pass the paper's thresholds, and a missing pixel takes them away.
    assert (broken < 180).sum() >= {"paper": 0.87, "refined": 0.9}[model] * (whole < 180).sum()
    assert np.quantile(broken[broken < 180], 0.68) <= 1.3 * np.quantile(whole[whole < 180], 0.68)
