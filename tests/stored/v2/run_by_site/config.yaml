name: run_by_site
seed: 0
init_from: null
scoring: common
output_dir: null
cache_dir: null
jobs: 1
threads: 1
snapshot_s: 120
report_traces: 0
sweep_metric: mae
data:
  name: in_memory
  path: null
  skip_bad: false
  amplifier: null
preprocess:
  amplifier: null
  sfreq: 128
  notch_hz:
  - 50
  - 60
  notch_quality_factor: 30
  band_hz:
  - 0.5
  - 60
  butterworth_order: 2
model:
  inputs:
  - se_power_delta
  select_best: null
  name: linear
  max_rows: 200000
cv:
  repeats: 1
  validation_share: 0.0
  name: by_site
patience: 5
loader:
  batch_size: 64
  crop_s: 30
  steps_per_epoch: 50
  length_exponent: 0.0
augment:
  copies: 0
  high_pass_hz: 2.0
  high_pass_share: 0.1
  noise_floor_uv: 0.8
  mains_uv: 100.0
  cautery_per_min: 0.3
  dropouts_per_min: 0.1
  resting_share: 0.0
trainer:
  max_epochs: 8
  accelerator: auto
  devices: 1
  precision: 32-true
  gradient_clip_val: 1.0
tracking:
  enabled: false
  uri: null
  experiment: doa_dl
label:
  name: bis
  column: null
  min_sqi: 50
features:
  window_s: 2
  step_s: 1
  min_quality: 0.85
  reset_after_s: 60
  warm_up_rows: 54
  denoisers:
    non_local_means:
      patch_radius: 3
      search_radius: 16
      strength: 1.0
  extractors:
    band_entropies:
      block_s: 2
      order: 4
      within_band: false
      bands_hz:
        delta:
        - 0.5
        - 4
        theta:
        - 4
        - 8
        alpha:
        - 8
        - 13
        beta:
        - 13
        - 30
        beta1:
        - 13
        - 17
        beta2:
        - 17
        - 21.5
        beta3:
        - 21.5
        - 26
        beta4:
        - 26
        - 30
        beta_gamma:
        - 21.5
        - 38.5
        gamma:
        - 30
        - 47
  smoothing:
    name: mean
    rows: 55
launcher:
  name: local
