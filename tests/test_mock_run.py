import astropy.units as u
import numpy as np
import pytest
import tables
from astropy.coordinates import AltAz, SkyCoord
from ctapipe.io import read_table
from scipy.integrate import quad
from support.data import GAMMAS, PROTONS
from support.misaligned import editable_copy

from ctapipe_3dmodel.instrument.site import offline_sky_transforms
from ctapipe_3dmodel.mock_run import mock_run

TRIGGERS = "/dl1/event/subarray/trigger"

pytestmark = pytest.mark.filterwarnings("ignore::tables.NaturalNameWarning")


@pytest.fixture(scope="module")
def run_path(tmp_path_factory):
    return tmp_path_factory.mktemp("mock_run") / "run.dl1.h5"


@pytest.fixture(scope="module", autouse=True)
def point_source(run_path):
    # The run inherits the compression of its first input, and the demo's is slow to write.
    uncompressed_gammas = editable_copy(GAMMAS, run_path.with_name("gammas.dl1.h5"))
    return mock_run([uncompressed_gammas, PROTONS], run_path)


def test_all_events_are_kept_in_the_order_of_their_times_and_without_truth(run_path):
    triggers = read_table(run_path, TRIGGERS)
    n_simulated = len(read_table(GAMMAS, TRIGGERS)) + len(read_table(PROTONS, TRIGGERS))
    seconds = (triggers["time"] - triggers["time"][0]).to_value(u.s)

    assert triggers["event_id"].tolist() == list(range(1, n_simulated + 1))
    assert (np.diff(seconds) > 0).all()
    assert 58 < seconds[-1] <= 60
    with tables.open_file(run_path) as h5file:
        assert "/simulation" not in h5file


def test_the_drive_log_tracks_a_point_beside_the_source(run_path, point_source, subarray):
    drive_log = read_table(run_path, "/dl0/monitoring/telescope/pointing/tel_001")
    frame = AltAz(obstime=drive_log["time"], location=subarray.reference_location)
    with offline_sky_transforms():
        track = SkyCoord(alt=drive_log["altitude"], az=drive_log["azimuth"], frame=frame).icrs
    source = SkyCoord(point_source["ra_deg"], point_source["dec_deg"], unit="deg")

    # The demo's gamma rays were simulated 0.5° off axis.
    np.testing.assert_allclose(track.separation(source).deg, 0.5, atol=1e-3)


def test_the_flux_accounts_for_all_thrown_showers(point_source):
    runs = read_table(GAMMAS, "/configuration/simulation/run")
    min_energy = runs["energy_range_min"].quantity[0].to_value(u.TeV)
    max_energy = runs["energy_range_max"].quantity[0].to_value(u.TeV)
    area = np.pi * runs["max_scatter_range"].quantity[0].to_value(u.cm) ** 2

    integral = quad(lambda energy: energy ** -point_source["index"], min_energy, max_energy)[0]
    n_expected = point_source["flux_at_1_tev_per_cm2_s_tev"] * integral * area * 60

    assert n_expected == pytest.approx(np.sum(runs["n_showers"] * runs["shower_reuse"]), rel=1e-4)
