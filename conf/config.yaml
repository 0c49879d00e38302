defaults:
  - _self_
  - cv: lopo
  - label: effect_site
  - data: simulated
  - preprocess: butterworth
  - features: hybrid
  - model: sdae_lstm
  - optional faults: ${model} # none, unless the model has a file there
  - launcher: local
  - callbacks: none
  - logger: tensorboard
  - optimizer: default
  - scheduler: default
  - experiment: sdae_lstm
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

name: ${model.name} # of the method, in reports and in MLflow
seed: 0
plugins: [] # files or modules with models, features, labels, readers or callbacks of your own
states: null # against BIS, a network also learns the four states as classes: beside its values, or alone
init_from: null # fine-tune this model: pretrained, a run's folder or a checkpoint
init_share: null # of those weights in the result, from 0 to 1; default: their share of all the patients, old and new
scoring: common # or own_epochs: only at the ends of the method's own windows, pooled, as some papers do
transition_min: 5 # Pk is also given for so many minutes on either side of induction and emergence; null for none
monitors: null # recorded indices to score beside the model, as in [bis,psi]; default: BIS, where it is not the label
output_dir: null # default: outputs/<name>-<data>-<hash of the config>
cache_dir: null # default: $DOA_DL_CACHE, or the user's cache folder
jobs: 1 # folds and recordings at a time, each in a process of its own
stack: auto # train so many folds and repeats as one model, or null; auto does so for 8 or more fits of sdae_lstm or lstm
stack_threads: null # over which a stack spreads on a CPU, unless its model draws random numbers of its own; default: the free cores
threads: 1 # torch threads in a job; more only slow models this small
snapshot_s: 120 # how often a long fit saves itself, so that it can be resumed
report_traces: 40 # how many recordings the report draws; each adds 0.3 MB and 0.3 s. With 0, it draws no feature either
sweep_metric: mae # what `train` returns to a sweeper; for label=events, mae stands for brier

data:
  path: null
  channels: null # several that the model reads together, as in [Fp1,Fp2]
  covariates: null # further inputs, from the manifest: any of [age,sex,weight_kg,height_cm]
  skip_bad: false # leave out recordings that cannot be used, and record why
  unlabelled: false # let the recordings that have no label pretrain a model's autoencoders
  unlabelled_path: null # a folder or a manifest of further recordings, for that alone
  # How to read the files; `doa-dl inspect --help` explains each.
  sfreq: null
  channel: null
  unit: null
  time_column: null
  time_unit: null
  ignore_columns: null
  decimal: null
  encoding: null
  date_order: null
  start: null
  labels: null
  events: null
  doses: null
  label_time_unit: null
  label_offset_s: 0
  amplifier: null # ntuh, bis, flat, unknown, or numbers as in 0.5,70,none

preprocess:
  amplifier: null # what every recording is brought to; default: the narrowest of the cohort. unknown converts nothing

label:
  ahead_s: 0 # learn what the label will be so many seconds later

model:
  inputs: null # the feature columns that the model reads; default: all
  select_best: null # or only so many of them, ranked by R² on the fold's training patients

cv:
  repeats: 1 # each with seeds of its own
  seed: null # draws the folds; default: seed. Set it to hold the folds while seed changes
  validation_share: 0.0 # of each fold's training patients, rounded up
  labelled_patients: null # for a learning curve: only so many of each fold's training patients keep their labels
search: # each fold chooses among these on inner folds of its own training patients
  grid: {} # as in +search.grid.model.learning_rate=[0.001,0.003]
  folds: null # default: 3
  metric: null # default: sweep_metric
patience: 5 # epochs without a better validation MAE before a fit stops; needs validation patients

loader:
  batch_size: 32
  crop_s: 240
  steps_per_epoch: 50
  length_exponent: 0.0 # a patient is drawn in proportion to their number of labels to this power

augment: # changed copies of each training recording, for any model; a network is better served by faults=broad
  copies: 0
  high_pass_hz: 2.0 # of the recording device
  high_pass_share: 0.1 # of the stretches, in which it is exchanged for a lower one
  noise_floor_uv: 0.8
  mains_uv: 100.0
  cautery_per_min: 0.3
  dropouts_per_min: 0.1
  resting_share: 0.0 # of the stretches in which waking, as BIS shows it, loses muscle and gains alpha

trainer: # arguments of lightning.Trainer; add others with +trainer.NAME=VALUE
  max_epochs: 24 # shared among the model's stages
  accelerator: auto
  devices: 1
  precision: 32-true
  gradient_clip_val: 1.0

tracking:
  enabled: true
  uri: ${oc.env:MLFLOW_TRACKING_URI,null} # default: outputs/mlflow.db
  experiment: doa_dl
  register_as: null # a name in MLflow's model registry, of which the final model becomes a new version

paths: # for callbacks and loggers, as ${paths.output_dir}. Each fit puts its own in
  output_dir: <folder of the fit>
  run_dir: <folder of the run>
  fit_name: <name of the fit>

hydra: # a run keeps its own folder and config
  output_subdir: null
  callbacks:
    sweep:
      _target_: doa_dl.cli.sweeps.Sweep
  run:
    dir: .
  sweep:
    dir: outputs/multirun/${now:%Y-%m-%d_%H-%M-%S}
    subdir: .
