# @package _global_
# Permutation entropy, SEF95, BetaRatio and SynchFastSlow into a 4-4-7-1 network.
# Yue Gu, Zhenhu Liang and Satoshi Hagihira (2019). Use of Multiple EEG Features and Artificial Neural Network to
# Monitor the Depth of Anesthesia. MDPI, published 31 May 2019.
# Our minute slides. Where the paper is silent, we chose:
# - denoisers that follow the filter and work within each window, so that they are causal
# - to limit outliers, to take large slow wavelet coefficients for EOG, and to scale down seconds of EMG
# - the bispectrum's magnitude over 59 segments for SynchFastSlow, whose bands apply to f1 + f2
defaults:
  - override /preprocess: fir
  - override /features: bis_parameters
  - override /model: mlp

name: mlp_ann
loader:
  batch_size: 64
  crop_s: 30
trainer:
  max_epochs: 8
