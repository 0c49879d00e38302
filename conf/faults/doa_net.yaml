# What model=doa_net trains with, unless a run chooses otherwise.
defaults:
  - broad
