# @package _global_
# Ronglin Li, Qiang Wu, Ju Liu, Qi Wu, Chao Li and Qibin Zhao (2020). Monitoring Depth of Anesthesia Based on Hybrid
# Features and Recurrent Neural Network. Frontiers in Neuroscience 14. doi:10.3389/fnins.2020.00026.
# We smooth each feature over its past alone, as a monitor must. Where the paper is silent, we chose:
# - a Butterworth filter of sixth order at each edge, and 40 bins from 30 to 49.5 Hz in dB
# - a wavelet entropy over five levels and the approximation; an alpha ratio of ln(E[30-42.5 Hz] / E[6-12 Hz])
# - one Haar level with a soft universal threshold for the smoothing
# - sigmoid codes with KL sparsity, and AdamW. The learning rate, the noise and the weight decay were tuned
defaults:
  - override /features: hybrid
  - override /model: sdae_lstm
