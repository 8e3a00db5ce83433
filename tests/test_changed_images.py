"""Images that were changed after their extraction give the results of the whole ones."""

import numpy as np
import pytest
import tables
from support.data import (
    ENERGY,
    GAMMANESS,
    GAMMAS,
    GEOMETRY,
    apply,
    assert_same_dl2,
    ours,
    process,
    reconstruct,
)
from support.events import make_event, parts
from support.misaligned import with_faults


@pytest.mark.parametrize("fault", ["clipped", "reduced", "blur", "sloping_pedestal"])
def test_the_energy_and_the_cut_hold(fault, dl2, tmp_path):
    sound, other = (
        ours(dl2["refined", "gamma"]),
        reconstruct(with_faults(GAMMAS, tmp_path, fault)[0], model="refined"),
    )
    bright = sound[f"{GEOMETRY}_average_intensity"] > 100
    shift = np.log(other[f"{ENERGY}_energy"] / sound[f"{ENERGY}_energy"])[bright]
    assert abs(np.nanmedian(shift)) < 0.06
    cut = np.nanquantile(sound[f"{GAMMANESS}_prediction"][bright], 0.2)
    assert 0.55 < np.mean(other[f"{GAMMANESS}_prediction"][bright] > cut) < 0.92


def test_without_times_a_sloping_offset_and_noise_are_no_extractors_bias(build, bright):
    reconstructor, rng, ratios = build(model="refined"), np.random.default_rng(0), []
    x = reconstructor.subarray.tel[1].camera.geometry.pix_x.value
    for event in bright:
        # A fixed window: the photoelectrons, and the NSB's less their mean.
        counts = {
            k: sim.true_image + rng.poisson(1.1, len(x)) for k, sim in event.simulation.tel.items()
        }
        plain = {k: rng.normal(n - 1.1, np.sqrt(0.16 * n + 0.04)) for k, n in counts.items()}
        spoilt = {k: rng.normal(image + 1 + 0.7 * x / x.max(), 0.8) for k, image in plain.items()}
        pair = [make_event(images, parts(event)[1]) for images in (plain, spoilt)]
        for own in pair:
            reconstructor(own)
        ratios.append(np.divide(*(own.dl2.stereo.energy[ENERGY].energy.value for own in pair)))
    assert np.nanmedian(ratios) == pytest.approx(1, abs=0.04)


def test_an_image_that_is_not_valid_is_left_out(tmp_path):
    path, drawn = with_faults(GAMMAS, tmp_path, "invalid")
    (tel_id,) = drawn["invalid"]
    outputs = [
        tool(path, tmp_path / f"{tool.__name__}.h5", "refined", "-m", 60)
        for tool in (apply, process)
    ]
    assert_same_dl2(*outputs)
    with tables.open_file(path) as h5file:
        images = h5file.get_node(f"/dl1/event/telescope/images/tel_{tel_id:03d}").read()
    events = ours(outputs[0])
    used = events["event_id"][events[f"{GEOMETRY}_telescopes"][:, tel_id - 1]]
    assert len(used) > 15
    assert set(used) <= set(images["event_id"][images["is_valid"]])
