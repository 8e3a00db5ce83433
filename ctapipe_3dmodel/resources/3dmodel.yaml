# The 3D model of Lemoine-Goumard, Degrange and Tluczykont (2006), as published.
#
#   ctapipe-process --config 3dmodel.yaml -i INPUT -o OUTPUT.dl2.h5
#   ctapipe-3dmodel-apply --config 3dmodel.yaml -i INPUT.dl1.h5 -o OUTPUT.dl2.h5
#
# Pedestals and cleaning follow each image, so directions need nothing set. The shipped
# calibrations are for parametrised H.E.S.S. telescopes. For another instrument's energy, and
# for science, make your own with ctapipe-3dmodel-calibrate.

ShowerProcessor:
  reconstructor_types:
    - ShowerModel3DReconstructor

  ShowerModel3DReconstructor:
    model: paper
    # calibration_file: my_calibration.json
    # corrections_file: check/corrections.json
    # atmosphere_file: my_site.ecsv
    # optical_efficiency: [[type, "*", 0.8], [id, 2, 0.7]]
    # broken_pixels: [[id, 2, [17, 18]]]

# Without these two, ctapipe-process may finish without calling any reconstructor.
DataWriter:
  write_dl2: true
ProcessorTool:
  force_recompute_dl2: true

# The reconstructor cleans for itself. These published thresholds are for the stored Hillas
# parameters only.
ImageProcessor:
  TailcutsImageCleaner:
    picture_threshold_pe: 7
    boundary_threshold_pe: 5
    min_picture_neighbors: 0
    keep_isolated_pixels: false

# An event outside the pointing table gets an invalid row, and does not end the run.
PointingInterpolator:
  bounds_error: false
