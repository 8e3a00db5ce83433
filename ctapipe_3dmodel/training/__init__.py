"""Making a calibration from Monte Carlo simulations. Start with `recipe`, which runs all steps.

The training events
    `training_events` fits the events of a file, and `stored_events` reads those of a DL2 file.
    `event_columns` holds and splits them, `event_labels` compares them with the truth, and
    `pixel_sample` keeps their pixels. `augmentation` makes variants of them, with
    `camera_augmentation` and `misalignment_augmentation`.

The refined light model and the telescopes
    `light_model_fit` leads a fit to the images of `light_sample`, from `initial_shape` or from an
    earlier calibration. Its parts are `shower_parameters`, `shape_fit`, and `telescope_response`
    with `response_optics`, `response_noise`, `response_timing` and `response_trigger`.

What the neural networks are trained to do
    `paper_training` calibrates the energy of the paper's model. `estimator_training` and
    `gammaness_training` train the refined model's `trained_networks`, as `training_options` says.

How a neural network is trained
    `network_training` minimises one of the `losses` with `adam`. The pixel network has
    `pixel_network_training` and `pixel_backpropagation`.

The report
    `calibration_report` measures the performance on held-out showers, `omega_limits` adapts the
    paper's cut, and `report_text` puts both into words.
"""
