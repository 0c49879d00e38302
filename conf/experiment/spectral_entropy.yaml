# @package _global_
# Linear regression on the spectral entropy of two bands.
# Jee Sook Ra, Tianning Li and Yan Li (2020). Depth of Anaesthesia Assessment Based on Spectral Entropy. Preprint.
# doi:10.21203/rs.3.rs-118634/v1.
# A noise floor is flat and spoils a band's own entropy, so we take the band's part of the whole spectrum's. We take the
# median of the blocks, because of cautery. The denoiser judges the noise from the quietest fifth of the spectrum, so as
# to spare fast waking activity. The published index states no scale, so one factor is fitted. model.inputs=null
# model.select_best=2 lets each fold choose its features by R². A report against BIS has the paper's further analyses:
# the index where BIS is missing, and how much earlier it rises through 35.
# Alternatives: model=polynomial_svr, rectifier_network, plain_network, published_index.
defaults:
  - override /preprocess: butterworth
  - override /features: band_entropies
  - override /model: linear

name: spectral_entropy
preprocess:
  sfreq: 128
  band_hz: [0.5, 60]
  butterworth_order: 2
model:
  inputs: [se_amplitude_beta, se_amplitude_beta_gamma]
loader:
  batch_size: 64
  crop_s: 30
trainer:
  max_epochs: 8
