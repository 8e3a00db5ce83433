# The production chain. In this folder, run
#
#   snakemake                              on this machine's cores
#   snakemake --profile profiles/slurm     through Slurm
#
# Files may be DL1 with images (*.h5) or sim_telarray. Patterns such as gamma_*.h5 work.
# Relative paths start at this folder.

reconstruction: ../3dmodel_refined.yaml
irf: irf.yaml
output: results
# Threads of each job that fits events.
threads: 1
# With more than 1, the events are also split into so many classes by ang_distance_uncert,
# each with cuts and IRFs of its own. Class 1 holds the best.
event_classes: 1

# The samples for the IRFs, at one pointing or several. With few protons, the cuts keep a fixed
# share of gamma rays. With none, there is no background model.
gammas: [../demo_gamma.dl1.h5]
protons: []
electrons: []

# Independent samples on which the cuts are optimised. Where a list is empty the one above
# is used, which flatters the sensitivity.
cut_gammas: []
cut_protons: []
cut_electrons: []

# Observed runs. Each is checked in results/check/, reconstructed, and stored in results/dl3/.
observations: []
# Whether a run is reconstructed with the corrections that its check has found.
apply_corrections: false
# For the quick look: right ascension and declination in degrees, such as [83.633, 22.014].
source: null
# After each event, such as 0.3 ms. Without it, it is estimated from the intervals between events.
dead_time: null

# With gamma rays here, a calibration is made first and used for everything else.
# Never use the same showers here and above.
calibration_gammas: []
calibration_protons: []
