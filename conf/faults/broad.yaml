# @package _global_
# Faults are drawn at random for the training crops, on the training device. The cache then holds the EEG too,
# at 1.4 MB an hour. Without joins, a network takes sudden waking for a fault.
faults:
  reuse: 6 # batches that each faulty crop serves. On a CPU, making one costs more than learning from it
  artefacts: null # a folder of recorded ones, which are played beside the made-up ones of their families
  artefacts_sfreq: null # the rate of those files that do not state theirs
  clean_share: 0.25 # of the crops. Each of the others gets each family by this chance:
  join: 0.16 # it goes on from another part of its recording, as if the patient changed at once
  amplifier: 0.4 # a lower high-pass and noise floor than the recording's own
  muscle: 0.22 # an arousal, from the patients' own waking EEG; it raises BIS, and is not added under another label
  gain: 0.27
  suppression: 0.28 # planted where BIS shows anaesthesia; it moves the label too
  interruption: 0.16 # of some seconds, as in a monitor's check
  no_eeg: 0.07 # a test signal, ECG or noise alone; only for a model that learns to decline those
  noise: 0.34 # of any smooth spectrum
  band: 0.05 # of noise, at any frequency
  drift: 0.14
  periodic: 0.11 # mains, pumps and other tones
  heart: 0.28
  eyes: 0.04
  spikes: 0.04
  cautery: 0.08
  filter: 0.3 # any low-pass, high-pass, notch or ripple
  digitiser: 0.09 # coarse steps, rails and an uneven clock
  loss: 0.05 # of packets, with no mark

preprocess:
  guess_amplifier: false # the model learns to read an unknown one as it is
