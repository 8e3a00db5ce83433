# For ctapipe's tools that optimise the cuts and compute benchmarks.fits.gz. The IRFs get bins that
# suit the sample, whatever is set here; only events between the reconstructed energies are kept.

DL2EventPreprocessor:
  geometry_reconstructor: ShowerModel3DReconstructor
  energy_reconstructor: ShowerModel3DEnergy
  gammaness_classifier: ShowerModel3DGammaness

DL2EventQualityQuery:
  quality_criteria:
    - [valid geometry, ShowerModel3DReconstructor_is_valid]
    - [valid energy, ShowerModel3DEnergy_is_valid]
    - [valid gammaness, ShowerModel3DGammaness_is_valid]

# Coarse bins, for a small H.E.S.S. production. Refine them for a large one.
DefaultRecoEnergyBins:
  reco_energy_min: 0.1 TeV
  reco_energy_max: 31.62 TeV
  reco_energy_n_bins_per_decade: 2

DefaultTrueEnergyBins:
  true_energy_min: 0.05 TeV
  true_energy_max: 50 TeV
  true_energy_n_bins_per_decade: 4

DefaultFoVOffsetBins:
  fov_offset_min: 0 deg
  fov_offset_max: 2 deg
  fov_offset_n_bins: 1

# With under 20 000 triggered protons, the workflow keeps this share of the gamma rays. To optimise
# for sensitivity all the same, set EventSelectionOptimizer.optimization_algorithm.
GhPercentileCutCalculator:
  target_percentile: 90

PointSourceSensitivityOptimizerBase:
  max_background_fov_offset: 2 deg
PointSourceSensitivityOptimizer:
  max_background_fov_offset: 2 deg
