# The features of doa_net. They stop at 43 Hz: under mains and most amplifiers' cut-off, and within a rate of 89 Hz.
window_s: 2
step_s: 1
min_quality: 0.7 # lenient: the network learns which seconds to trust
reset_after_s: 60
warm_up_rows: 10
extractors:
  broadband_spectrum:
    highest_hz: 43
    level_hz: [4, 21] # which few filters touch
    lowest_db: -36
  wave_shape: {highest_hz: 43}
  robust_spectrum: {}
amplifier_doubt: true # a column that says whether the amplifier was stated
