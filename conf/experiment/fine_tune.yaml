# @package _global_
# doa_net, starting from the shipped weights. Given init_from=RUN, the method is that of RUN.
defaults:
  - doa_net
  - _self_

name: fine_tune
init_from: pretrained
model:
  learning_rate: 0.0014
trainer:
  max_epochs: 6
