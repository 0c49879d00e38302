# @package _global_
# Sample entropy and AR coefficients into weighted KNN.
# Fu G. Zhu, Xiao G. Luo, Chang J. Hou, Dan Q. Huo and Peng Dang. Monitoring the depth of anesthesia using
# Autoregressive model and Sample entropy. Chongqing University. Our copy gives no year or journal.
# We chose Burg's method at order 8, as its table lists; the logarithm that its equation 6 drops; and weights of 1 /
# distance on standardised features. `index` is the neighbours' mean, and `vote` the middle of their state.
# Alternatives: model=knn, model=svc. The split of the paper: cv=leaky_epochs.
defaults:
  - override /preprocess: notch_only
  - override /features: autoregression
  - override /model: wknn

name: ar_wknn
preprocess:
  at_most_own_rate: true # upsampling makes the AR coefficients nearly collinear
model:
  inputs: [sample_entropy, ar2, ar3, ar4, ar5]
