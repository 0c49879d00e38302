# @package _global_
# What model=doa_net trains with, unless a run chooses otherwise.
defaults:
  - broad
  - _self_

preprocess: # it learns these two from its faults
  flat_uv: 0.05 # a quiet amplifier's suppression is no lead that is off
  lowest_sfreq: 50 # a low rate is a steep low-pass
