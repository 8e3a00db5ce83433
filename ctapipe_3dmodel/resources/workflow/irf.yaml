# The configuration of two of ctapipe's tools: ctapipe-optimize-event-selection, which writes
# cuts.fits, and ctapipe-compute-irf, which writes benchmarks.fits.gz.
#
# The bins of the IRFs in irf.fits.gz are not set here; they are chosen to suit the sample. But the
# IRFs keep only the events between reco_energy_min and reco_energy_max.

# The prefixes of the 3D model's DL2 columns.
DL2EventPreprocessor:
  geometry_reconstructor: ShowerModel3DReconstructor
  energy_reconstructor: ShowerModel3DEnergy
  gammaness_classifier: ShowerModel3DGammaness

DL2EventQualityQuery:
  quality_criteria:
    - [valid geometry, ShowerModel3DReconstructor_is_valid]
    - [valid energy, ShowerModel3DEnergy_is_valid]
    - [valid gammaness, ShowerModel3DGammaness_is_valid]

# These bins are coarse, for a small Monte Carlo production of H.E.S.S. Refine them for a large one.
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

# With fewer than 20 000 triggered protons, the workflow does not optimise the cuts for sensitivity,
# but cuts at this gamma efficiency, in percent. To optimise them even then, set
# EventSelectionOptimizer.optimization_algorithm. Without any protons, that setting is ignored.
GhPercentileCutCalculator:
  target_percentile: 90

# The optimiser takes the background from within this angle of the pointing. The two sections are
# those of the optimiser and of its base class; keep them equal.
PointSourceSensitivityOptimizerBase:
  max_background_fov_offset: 2 deg
PointSourceSensitivityOptimizer:
  max_background_fov_offset: 2 deg
