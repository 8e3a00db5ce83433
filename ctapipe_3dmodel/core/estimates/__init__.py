"""Energy, gammaness and calibrated uncertainties of fitted showers, and their DL2 columns.

The estimates come from small neural networks, which are trained on Monte Carlo simulations and
stored in a calibration file. The steps share one table, with a row for each event. Its columns are
the networks' inputs, which are called *features*, and their results.

- `feature_table` defines that table, its columns, and the terms used here.
- `condition_features` fills in the observing conditions and the image moments.
- `paper_energy` estimates the energy for the paper's model.
- `fit_features` fills in the shower's shape and the goodness of the refined fit.
- `pixel_inputs` and `pixel_network` apply a neural network to the residuals of single pixels.
- `refined_estimates` estimates energy, gammaness and uncertainties for the refined model.
- `dl2_columns` turns the showers and the estimates into the rows of the DL2 tables.
"""
