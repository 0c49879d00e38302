# @package _global_
defaults:
  - override /preprocess: portable
  - override /features: sturdy
  - override /model: doa_net

loader:
  batch_size: 32
  crop_s: 180
  length_exponent: 0.85
trainer:
  max_epochs: 90
