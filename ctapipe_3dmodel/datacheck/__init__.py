"""Find and measure instrument faults with the cosmic rays of ordinary runs.

No source and no Monte Carlo truth is needed. Quick checks run after the reconstruction of a file,
and give warnings. The full check, ``ctapipe-3dmodel-check``, fits the events several times and
writes corrections. All modules use these terms:

- A *nominal* telescope has no fault: it agrees with its description in the file.
- A *telescope index* counts the telescopes of the array from 0. It is not the ``tel_id``.
- *The calibration* is this package's calibration file, not the calibration of the cameras.
- The *time spread* of an image is the scatter of the peak times in its pixels without shower light.
- The *edge fraction* of an image is the fraction of its intensity in the camera's outermost pixels.
- *Altitude* is the angle above the horizon. Only the table ``ALTITUDES`` holds heights.

The modules, in reading order:

Data and statistics
    `findings` has the record of one measured quantity. `image_sample` extracts the images and
    pixels that are measured, `run_sampling` fits a subset of some files' events to get them, and
    `image_pairs` pairs the images of one shower. `source_exclusion` leaves out a bright source.
    `robust_fit` is a linear fit that tolerates outliers,
    and `fault_selection` decides from such a fit which telescope is faulty.
Measurements
    `stereo_agreement` finds faults that cannot be corrected. `alignment` measures mispointing,
    camera rotation and plate scale, `timing` the time scale and the scatter of the pixel delays,
    and `relative_efficiency` the optical efficiency. `optical_psf` compares the `image_roughness`
    with the `cosmic_ray_reference` of the calibration. `pixel_maps` measures each pixel's delay
    and gain, with `pixel_prior`. `trigger_rate` tests whether each run's rate is steady.
In every run
    `quick_checks` selects the cheap measurements, `fault_messages` words their findings, and
    `run_summary` gives the warnings and the closing summary.
The full check
    `full_check` measures and corrects in four steps, `limitations` lists what was not measured,
    and `instrument_check` and `check_page` write the output files.
"""
