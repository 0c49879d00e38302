# @package _global_
# Pretraining alone: the model's unsupervised stages, on every recording. A later run starts from it with init_from.
defaults:
  - override /cv: none

label:
  name: none
