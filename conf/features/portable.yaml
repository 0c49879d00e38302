# The features of the doa_net in checkpoints of format 2. For a new model, use features=sturdy.
window_s: 2
step_s: 1
min_quality: 0.7 # lenient: the network learns which seconds to trust
reset_after_s: 60
warm_up_rows: 10
extractors:
  broadband_spectrum: {highest_hz: 43}
  wave_shape: {highest_hz: 43}
  signs: {} # for its rules
amplifier_doubt: true # a column that widens the interval
