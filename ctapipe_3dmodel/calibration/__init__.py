"""Calibrations and instrument corrections: their files, where they are valid, and their use.

A calibration holds everything that is trained on Monte Carlo simulations. It is not ctapipe's
camera calibration. The subpackage `training` makes one. This subpackage reads, writes and applies
it. "Format 1" means a file whose entry ``version`` is 1. In reading order:

- `scope`: the instrument, the fit settings and the range of events that a calibration records.
- `light_model_parameters`: the trained parameters of the refined light model.
- `contents`: the `Calibration` itself.
- `calibration_file`: reading and writing its JSON file, with `file_entries` for the single
  entries and `format1` for the oldest format.
- `match`: whether a calibration is valid for the user's instrument.
- `choice`: which calibration an instrument gets, the user's or a shipped one.
- `estimator`: energy, gammaness and uncertainties of fitted showers.
- `corrections`: measured instrument faults, and how the fit allows for them.
- `simulated_faults`: how simulations get those faults, for the IRFs of a corrected run.
"""
