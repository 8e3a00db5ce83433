"""With any problem, a run gives the clean rate per live time and a warning, or is refused."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from ctapipe.containers import EventType
from support.toy import ToyRun

from ctapipe_3dmodel import Status
from ctapipe_3dmodel.good_time.run_record import UnusableRunError
from ctapipe_3dmodel.good_time.user_intervals import UserInterval

#: The rate of the selected events of a clean toy run, in Hz. It needs two of four telescopes.
CLEAN_RATE = 60 * (1 - 0.25**4 - 4 * 0.75 * 0.25**3)
SECONDS_SINCE_1970 = 1.709e9


def at_random(toy, probability):
    return np.random.default_rng(1).random(len(toy.seconds)) < probability


def lids_closed(toy):
    toy.event_type[(toy.seconds > 20) & (toy.seconds < 40)] = EventType.SKY_PEDESTAL.value
    toy.invalidate(toy.event_type == EventType.SKY_PEDESTAL.value, Status.NOT_A_SHOWER)


def late_start(toy):
    toy.keep(toy.seconds > 10)


def busy(toy):
    toy.keep(toy.seconds % 2.5 > 0.5)


def briefly_busy(toy):
    toy.keep(toy.seconds % 0.5 > 0.1)


def slewing(toy):
    def drive_error(seconds, tel_id=None):
        return np.interp(seconds, [0, 15], [-6, 0])

    toy.drive_error = drive_error
    toy.offsets[:, 0] += drive_error(toy.seconds)


def slewing_without_drive_logs(toy):
    slewing(toy)
    toy.drive_error = None


def one_drive_stops(toy):
    toy.drive_error = lambda seconds, tel_id: (tel_id == 2) * np.interp(seconds, [40, 60], [0, 2])


def one_drive_jumps_early(toy):
    toy.drive_error = lambda seconds, tel_id: (tel_id == 2) * np.interp(seconds, [20, 21], [0, 0.3])


def telescopes_drop_out_briefly(toy):
    is_affected = (toy.seconds + 1) % 2.5 < 0.5
    toy.telescopes[is_affected, 2:] = False
    toy.keep(~is_affected | (toy.telescopes.sum(axis=1) == 2))


def telescopes_off(toy, start=30):
    toy.telescopes[toy.seconds > start, 2:] = False
    toy.keep(
        (toy.telescopes.sum(axis=1) != 1) & (toy.telescopes.any(axis=1) | (toy.seconds < start))
    )


def telescopes_mostly_off(toy):
    telescopes_off(toy, start=20)


def cloud(toy):
    toy.keep((toy.seconds < 30) | at_random(toy, 0.65))


def noise_instead_of_showers(toy):
    toy.invalidate((toy.seconds > 30) & at_random(toy, 0.4), Status.TOO_FEW_IMAGES)


def burst_of_noise(toy):
    n_events = len(toy.seconds)
    toy.keep(np.arange(2 * n_events) % n_events)
    toy.seconds[n_events:] = np.random.default_rng(1).uniform(20, 24, n_events)
    toy.invalidate(slice(n_events, None), Status.TOO_FEW_IMAGES)
    toy.keep(np.argsort(toy.seconds))


def clusters_of_noise(toy):
    n_events = len(toy.seconds)
    toy.keep(np.append(np.arange(n_events), np.arange(0, n_events, 8)))
    toy.seconds[n_events:] += np.random.default_rng(1).uniform(0, 3e-3, len(toy.seconds) - n_events)
    toy.invalidate(slice(n_events, None), Status.TOO_FEW_IMAGES)
    toy.keep(np.argsort(toy.seconds))


def gap_in_drive_logs(toy):
    toy.invalidate((toy.seconds > 30) & (toy.seconds < 45), Status.NO_POINTING)


def scattered_events_without_pointing(toy):
    toy.invalidate(at_random(toy, 0.15), Status.NO_POINTING)


def add_dead_time(toy, dead_time):
    recorded = [0]
    for row, second in enumerate(toy.seconds):
        if second > toy.seconds[recorded[-1]] + dead_time:
            recorded.append(row)
    toy.keep(recorded)


def repeated_times(toy):
    add_dead_time(toy, 0.005)
    toy.seconds[5::33] = toy.seconds[4:-1:33]


def milliseconds_with_dead_time(toy):
    add_dead_time(toy, 0.005)
    toy.seconds = toy.seconds.round(3)


def whole_seconds(toy):
    toy.seconds = toy.seconds.round()


def frozen_clock(toy):
    toy.seconds[(toy.seconds > 20) & (toy.seconds < 40)] = 20


def copies_with_dead_time(toy):
    add_dead_time(toy, 0.005)
    rows = np.arange(len(toy.seconds))
    toy.keep(np.sort(np.append(rows, rows[toy.seconds > 40])))


def array_clock(toy):
    toy.array_clock = 37.0


def array_clock_jumps(toy):
    toy.array_clock = np.where(toy.seconds > 30, -18.0, 0)


def date_to_1970(toy, is_affected):
    toy.array_clock = np.where(is_affected, -SECONDS_SINCE_1970, 0)
    toy.telescope_clocks = dict.fromkeys([1, 2, 3, 4], toy.array_clock)


def one_bad_time(toy):
    date_to_1970(toy, np.arange(len(toy.seconds)) == 100)


def many_bad_times(toy):
    date_to_1970(toy, at_random(toy, 0.15))


def clock_lost_at_first(toy):
    date_to_1970(toy, toy.seconds < 12)


#: Each problem, a part of its warning, and the on time that must remain.
PROBLEMS = [
    (lids_closed, "Only pedestal or other calibration events were recorded for 20.0 s", 40),
    (late_start, "No showers were recorded for 10.0 s", 50),
    (busy, "No showers were recorded", 48),
    (briefly_busy, "readout was busy for another", 60),
    (slewing, "up to 6° off target for 14.8 s", 45),
    (slewing_without_drive_logs, "beside the usual field of view", 46),
    (one_drive_stops, "up to 2° off target", 41),
    (one_drive_jumps_early, "up to 0.3° off target", 20),
    (telescopes_drop_out_briefly, "telescopes [3, 4] did not take part", 51),
    (clusters_of_noise, "come in clusters", 60),
    (frozen_clock, "the clock had stopped", 40),
    (copies_with_dead_time, "copies of others", 60),
    (telescopes_off, "telescopes [3, 4] did not take part", 30),
    (telescopes_mostly_off, "telescopes [3, 4] did not take part", 20),
    (cloud, "rate of reconstructed showers was 6", 30),
    (noise_instead_of_showers, "rate of reconstructed showers was", 30),
    (burst_of_noise, "rate of triggers without a reconstruction was", 56),
    (gap_in_drive_logs, "pointing was unknown for 15.0 s", 45),
    (scattered_events_without_pointing, "have no pointing", 60),
    (repeated_times, "repeat the time stamp", 60),
    (milliseconds_with_dead_time, "ticks only every 1 ms", 60),
    (whole_seconds, "ticks only every 1000 ms", 60),
    (array_clock, "differs from the telescopes' clocks by +37 s", 60),
    (array_clock_jumps, "differs from the telescopes' clocks by -18 s", 60),
    (one_bad_time, "have a wrong time", 60),
    (many_bad_times, "have a wrong time", 60),
    (clock_lost_at_first, "have a wrong time", 48),
]
#: The quick tests try only these.
COMMON_PROBLEMS = [
    lids_closed,
    busy,
    slewing,
    telescopes_off,
    cloud,
    repeated_times,
    array_clock,
    one_bad_time,
]


def rate_of(run):
    return len(run.events) / run.good_time.live_time


def as_test_case(problem, warning, on_time):
    marks = [] if problem in COMMON_PROBLEMS else [pytest.mark.slow]
    return pytest.param(problem, warning, on_time, id=problem.__name__, marks=marks)


@pytest.mark.parametrize(
    ("problem", "warning", "on_time"), [as_test_case(*row) for row in PROBLEMS]
)
def test_a_problem_gives_the_clean_rate_and_a_warning(read_toy_run, problem, warning, on_time):
    toy = ToyRun.draw()
    problem(toy)
    run = read_toy_run(toy)
    assert any(warning in text for text in run.warnings), run.warnings
    assert run.good_time.intervals.duration == pytest.approx(on_time, abs=1.5)
    assert rate_of(run) == pytest.approx(CLEAN_RATE, rel=0.06)
    assert run.good_time.intervals.contains(run.events["TIME"].value).all()
    # The events are isotropic around the target.
    directions = SkyCoord(run.events["RA"], run.events["DEC"])
    offsets = u.Quantity(run.pointing.spherical_offsets_to(directions))
    assert np.abs(offsets.mean(axis=1)).max() < 0.07 * u.deg


@pytest.mark.parametrize("has_drive_logs", [True, False])
def test_a_clean_run_is_kept_whole_without_a_warning(read_toy_run, has_drive_logs):
    toy = ToyRun.draw()
    if not has_drive_logs:
        toy.drive_error = None
    run = read_toy_run(toy)
    assert run.warnings == []
    assert run.good_time.intervals.duration == pytest.approx(60)
    assert run.good_time.live_time > 0.99 * 60


@pytest.mark.slow
@pytest.mark.parametrize(("zenith", "azimuth", "zenith_index"), [(50, 270, 1.5), (45, 90, 0.5)])
def test_half_an_hour_with_a_drifting_rate_is_kept_whole(
    read_toy_run, toy_irfs, zenith, azimuth, zenith_index
):
    toy = ToyRun.draw(300, 1800, zenith, azimuth, zenith_index)
    first_minute, last_minute = np.histogram(toy.seconds, np.linspace(0, 1800, 31))[0][[0, -1]]
    assert abs(last_minute / first_minute - 1) > 0.04
    add_dead_time(toy, 3e-4)
    mid_zenith = zenith + (3.5 if azimuth > 180 else -3.5)
    run = read_toy_run(toy, [replace(toy_irfs, zenith=mid_zenith)])
    assert run.warnings == []
    assert run.good_time.intervals.duration == pytest.approx(1800)
    assert run.good_time.dead_time == pytest.approx(3e-4, rel=0.02)


def test_the_time_without_a_telescope_is_kept_for_irfs_without_it(read_toy_run, toy_irfs):
    toy = ToyRun.draw()
    telescopes_off(toy, start=20)
    two_telescopes = replace(toy_irfs.provenance, tel_ids=frozenset([1, 2]))
    run = read_toy_run(toy, [replace(toy_irfs, provenance=two_telescopes)])
    assert run.good_time.intervals.duration == pytest.approx(40, abs=0.5)
    assert run.provenance.tel_ids == {1, 2}
    (warning,) = run.warnings
    assert "telescopes [3, 4] took part only for 20" in warning


@pytest.mark.slow
def test_events_that_were_written_twice_count_once(read_toy_run):
    toy = ToyRun.draw()
    n_selected = len(read_toy_run(toy).events)
    toy.keep(np.sort(np.append(np.arange(len(toy.seconds)), np.arange(0, len(toy.seconds), 5))))
    run = read_toy_run(toy)
    assert len(run.events) == n_selected
    assert "copies of others" in run.warnings[0]


@pytest.mark.slow
def test_passing_clouds_are_mostly_cut_and_reported(read_toy_run):
    toy = ToyRun.draw()
    toy.keep((toy.seconds % 10 < 5) | at_random(toy, 0.6))
    run = read_toy_run(toy)
    assert any("fluctuates by" in warning for warning in run.warnings)
    assert rate_of(run) == pytest.approx(CLEAN_RATE, rel=0.08)


@pytest.mark.slow
def test_regular_pedestal_events_are_no_dead_time(read_toy_run):
    toy = ToyRun.draw(rate=10)
    n_showers = len(toy.seconds)
    toy.keep(np.arange(n_showers + 6000) % n_showers)
    toy.seconds[n_showers:] = np.arange(6000) / 100
    toy.event_type[n_showers:] = EventType.SKY_PEDESTAL.value
    toy.invalidate(slice(n_showers, None), Status.NOT_A_SHOWER)
    toy.keep(np.argsort(toy.seconds))
    run = read_toy_run(toy, dead_time=None)
    assert run.warnings == []
    assert run.good_time.live_time == pytest.approx(60, rel=0.02)


@pytest.mark.slow
def test_problems_of_the_whole_run_that_it_shows_are_reported(read_toy_run):
    toy = ToyRun.draw()
    toy.invalidate(at_random(toy, 0.97), Status.TOO_FEW_IMAGES)
    toy.offsets[:, 0] += 3
    toy.drive_error = None
    few_showers, other_centre = read_toy_run(toy).warnings
    assert "shower triggers in the good time are reconstructed" in few_showers
    assert "showers are centred" in other_centre


def test_a_run_gets_the_irfs_of_the_telescopes_that_are_mostly_on(read_toy_run, toy_irfs):
    toy = ToyRun.draw()
    telescopes_off(toy, start=6)
    two_telescopes = replace(toy_irfs.provenance, tel_ids=frozenset([1, 2]))
    run = read_toy_run(toy, [toy_irfs, replace(toy_irfs, provenance=two_telescopes)])
    assert run.irfs.provenance.tel_ids == {1, 2}
    assert run.good_time.intervals.duration == pytest.approx(54, abs=0.5)


def test_the_users_intervals_are_kept_and_searched_for_problems(read_toy_run):
    toy = ToyRun.draw()
    lids_closed(toy)
    intervals = [UserInterval(5, 25, True), UserInterval(50, 99, True)]
    run = read_toy_run(toy, user_intervals={7: intervals})
    good = run.good_time.intervals
    assert good.starts - run.rates.start == pytest.approx([5, 50], abs=0.1)
    assert good.stops - run.rates.start == pytest.approx([20, 60], abs=0.1)
    with pytest.raises(UnusableRunError, match="fewer than 10 events within your good time"):
        read_toy_run(toy, user_intervals={7: [UserInterval(100, 200, True)]})


def test_a_cloud_that_fills_the_users_intervals_is_reported(read_toy_run):
    toy = ToyRun.draw()
    cloud(toy)
    run = read_toy_run(toy, user_intervals={7: [UserInterval(35, 60, True)]})
    assert run.good_time.intervals.duration == pytest.approx(25)
    (warning,) = run.warnings
    assert "Your intervals keep some of that time" in warning


def test_without_automatic_cuts_problems_are_only_reported(read_toy_run):
    toy = ToyRun.draw()
    lids_closed(toy)
    briefly_busy(toy)
    run = read_toy_run(toy, automatic_cuts=False)
    assert run.good_time.live_time == pytest.approx(60, rel=0.01)
    assert len(run.warnings) == 2
    assert all("The automatic cuts are off" in warning for warning in run.warnings)


def one_telescope_clock(toy):
    toy.telescope_clocks = {4: 37.0}


def only_pedestals(toy):
    toy.event_type[:] = EventType.SKY_PEDESTAL.value


def no_pointing(toy):
    toy.invalidate(slice(None), Status.NO_POINTING)


def only_noise(toy):
    toy.invalidate(slice(None), Status.TOO_FEW_IMAGES)


def clock_set_back(toy):
    toy.seconds[toy.seconds > 35] -= 18


def far_from_the_pointing(toy):
    toy.offsets[:, 0] -= 20


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (one_telescope_clock, "telescopes whose clocks differ by 37 s"),
        (only_pedestals, "fewer than 10 shower triggers"),
        (no_pointing, "fewer than 10 events with a pointing"),
        (only_noise, "fewer than 10 reconstructed showers"),
        (clock_set_back, "clock that was set back by 1"),
        (far_from_the_pointing, "far from its pointing"),
    ],
)
def test_a_run_that_cannot_be_mended_is_refused_with_the_cause(read_toy_run, problem, cause):
    toy = ToyRun.draw(rate=10)
    problem(toy)
    with pytest.raises(UnusableRunError, match=cause):
        read_toy_run(toy)
