"""The good time intervals and the live time of an observed run.

Good time is the time in which the instrument was as its IRFs assume. It is derived from what the
run itself shows against time. The modules use these terms:

- A *time* is in seconds since `run_record.EPOCH`, unless it is called elapsed.
- The *elapsed time* runs only within some intervals. It is 0 at the start of the first.
- The *span* of a run reaches from its start to its stop, and the *on time* is the length of its
  good time intervals. The *live time* is the on time minus the dead time.
- A *problem* is a part of the run in which something was wrong, together with its cause.

The modules, in reading order:

Data
    `intervals` is the arithmetic of time intervals. `run_record` reads the triggers and the drive
    logs of a run, and `user_intervals` reads the intervals that a user has chosen. `clocks` gives
    each event a time that can be trusted. `timeline` joins all that is known of a run.
Finding problems
    `problems` has their record. `pauses` finds times without showers, `telescopes` finds times
    with other telescopes, `tracking` finds times with another pointing, and `rate` finds times
    with another rate. `blocks` is the change-point detection behind `telescopes` and `rate`.
Results
    `selection` looks for all problems in turn, and cuts them. `live_time` gives the live time of
    the rest, with the estimates of `dead_time`. `rate_plot` draws the rate against the time.
"""
