"""Find and measure instrument faults with the cosmic rays of ordinary runs.

No source and no Monte Carlo truth is needed. Quick checks run at the end of every reconstruction
and give warnings. The full check, ``ctapipe-3dmodel-check``, fits the events several times and
writes corrections. The modules, in reading order:

Data and statistics
    `findings` is the record that every measurement returns. `image_sample` extracts the images and
    pixels that are measured, `run_sampling` fits whole files to get them, and `image_pairs` pairs
    the images of one shower. `robust_fit` is a linear fit that tolerates outliers, and
    `fault_selection` decides from such a fit which telescope is faulty.
Measurements
    `stereo_agreement` finds faults that cannot be corrected. `alignment` measures mispointing,
    camera rotation and plate scale, `timing` the time scale, and `relative_efficiency` the optical
    efficiency. `optical_psf` compares the `image_roughness` with the `cosmic_ray_reference` of the
    calibration. `pixel_maps` measures each pixel's delay and gain, with `pixel_prior`.
In every run
    `quick_checks` selects the cheap measurements, `fault_messages` words their findings, and
    `run_summary` gives the warnings and the closing summary.
The full check
    `full_check` measures and corrects in four steps, `limitations` lists what was not measured,
    and `instrument_check` and `check_page` write the output files.
"""
