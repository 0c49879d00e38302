# @package _global_
defaults:
  - override /preprocess: portable
  - override /features: portable
  - override /model: doa_net

augment:
  copies: 1
  high_pass_share: 0.05
  noise_floor_uv: 0.4
  resting_share: 0.4
loader:
  batch_size: 24
  crop_s: 180
  length_exponent: 0.5
trainer:
  max_epochs: 14
