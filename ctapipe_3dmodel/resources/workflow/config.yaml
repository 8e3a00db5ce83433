# The settings of the workflow from DL1 to DL3. In this folder, run
#
#   snakemake                              on this machine's cores
#   snakemake --profile profiles/slurm     through Slurm
#
# Input files may be DL1 files with images (*.h5) or sim_telarray files. Patterns such as
# gamma_*.h5 work. Relative paths start at this folder.

# The configuration of the reconstructor.
reconstruction: ../3dmodel_refined.yaml
# The configuration of the cuts and the benchmarks.
irf: irf.yaml
# The folder for all results.
output: results
# The number of threads of each job that fits events.
threads: 1
# With a number above 1, the events are also split into that many classes by the uncertainty of
# their direction (ang_distance_uncert). Each class gets its own cuts and IRFs. Class 1 has the best
# angular resolution.
event_classes: 1

# The Monte Carlo simulations for the IRFs, at one pointing or several. With few protons, the cuts
# have a fixed gamma efficiency; see irf.yaml. Without protons, the IRFs have no background model.
gammas: [../demo_gamma.dl1.h5]
protons: []
electrons: []

# Independent simulations on which the cuts are optimised. If a list is empty, the sample above is
# used in its place, which makes the sensitivity look better than it is.
cut_gammas: []
cut_protons: []
cut_electrons: []

# Observed runs. Each is checked for instrument faults (results/check/) and reconstructed. If
# gammas are listed above, each is also added to the data store (results/dl3/).
observations: []
# Whether each run is reconstructed with the corrections that its check has found. A run with
# faults then gets IRFs of its own, for which the simulations are reconstructed again.
apply_corrections: false
# The position of the source for the quick-look plots: right ascension and declination in degrees,
# such as [83.633, 22.014].
source: null
# The dead time after each event, such as 0.3 ms. If it is not set, it is estimated from the
# intervals between events.
dead_time: null
# Whether pauses, and times with another pointing, other telescopes or another rate, are cut from
# the runs. They are reported in any case.
automatic_cuts: true
# A text file of your own good time intervals, with one row "obs_id, start, stop" for each.
good_time_file: null

# If gamma rays are listed here, a calibration is trained first, and all other steps use it.
# Never list the same showers here and above.
calibration_gammas: []
calibration_protons: []
