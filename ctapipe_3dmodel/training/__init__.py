"""Making a calibration from Monte Carlo simulations. Start with `recipe`, which runs all steps.

The training events
    `training_events` fits the events of a file, and `stored_events` reads those of a DL2 file.
    `event_columns` holds and splits them, `event_labels` compares them with the truth, and
    `pixel_sample` keeps their pixels. `augmentation` makes variants of them, with
    `camera_augmentation` and `misalignment_augmentation`.

The refined light model and the telescopes
    `light_model_fit` fits both to the images that `light_sample` prepares. It starts from
    `initial_shape` or from an earlier calibration. Its steps are in `shower_parameters`,
    `shape_fit`, and `telescope_response` with `response_optics`, `response_noise`,
    `response_timing` and `response_trigger`.

What the neural networks are trained to do
    `paper_training` calibrates the energy of the paper's model. `estimator_training` and
    `gammaness_training` train the refined model's networks, with the choices in
    `training_options`. `trained_networks` holds these networks and applies them.

How a neural network is trained
    `network_training` minimises one of the `losses` with `adam`. The pixel network has
    `pixel_network_training` and `pixel_backpropagation`.

The report
    `calibration_report` measures the performance on held-out showers, `omega_limits` adapts the
    paper's cut, and `report_text` puts both into words.

Without a new calibration
    `optical_efficiency_fit` finds only the trait ``optical_efficiency``, for the tool
    ``ctapipe-3dmodel-efficiency``. It is not a step of `recipe`.

Terms
    The *fit frame* is the tilted frame in which an event is fitted; see `core.geometry.parameters`.
    A shower's *size* is the fit parameter ``LOG_SIZE``, about ln of the number of Cherenkov
    photons. It is not the Hillas size. A *feature* is an input of a neural network, from
    `core.estimates.feature_table`; but in the fit of the light model it is one of the numbers on
    which that model depends, from `core.refined.shape`. A *general* calibration is one for
    telescopes of any kind. Pixels are stored in *blocks* with a fixed number of *slots*; see
    `core.camera.pixel_blocks`. In the shape of an array, that number is ``pixels_per_block``.
"""
