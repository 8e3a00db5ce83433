# The 3D model of Lemoine-Goumard, Degrange and Tluczykont (2006), as published.
#
#   ctapipe-process --config 3dmodel.yaml -i INPUT -o OUTPUT.dl2.h5
#   ctapipe-3dmodel-apply --config 3dmodel.yaml -i INPUT.dl1.h5 -o OUTPUT.dl2.h5
#
# The pedestal is measured in each image, and the cleaning follows it, so the direction rarely needs
# a setting for your instrument. The energy needs a calibration, a file that is trained on Monte
# Carlo simulations. The shipped ones were trained on parametrised H.E.S.S. telescopes. For another
# instrument, and for any scientific result, make your own with ctapipe-3dmodel-calibrate.

ShowerProcessor:
  reconstructor_types:
    - ShowerModel3DReconstructor

  ShowerModel3DReconstructor:
    model: paper

    # Your own calibration, from ctapipe-3dmodel-calibrate:
    # calibration_file: my_calibration.json

    # Corrections of the instrument faults that ctapipe-3dmodel-check has measured:
    # corrections_file: check/corrections.json

    # A table of height and density, to be used in place of the input's atmosphere:
    # atmosphere_file: my_site.ecsv

    # The optical efficiency relative to the calibration's, here 0.7 for telescope 2 and else 0.8:
    # optical_efficiency: [[type, "*", 0.8], [id, 2, 0.7]]

    # Pixels to leave out of every event, here two of telescope 2:
    # broken_pixels: [[id, 2, [17, 18]]]

# Without these two settings, ctapipe-process may finish without calling any reconstructor.
DataWriter:
  write_dl2: true
ProcessorTool:
  force_recompute_dl2: true

# The reconstructor does its own image cleaning. This one, at 7 and 5 extracted p.e., gives the
# masks and the image parameters that ctapipe-process stores. It affects the fit only if you set
# use_event_mask, start_from or quality criteria.
ImageProcessor:
  TailcutsImageCleaner:
    picture_threshold_pe: 7
    boundary_threshold_pe: 5
    min_picture_neighbors: 0
    keep_isolated_pixels: false

# An event outside the time range of the pointing table gets an invalid row, and does not stop the
# processing.
PointingInterpolator:
  bounds_error: false
