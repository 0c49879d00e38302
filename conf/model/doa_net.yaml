name: doa_net
members: 3
calibration_members: 3 # 0 gives no interval
hidden_size: 48
code_size: 16
lags_s: [3, 12, 22, 32, 45, 65, 95]
memory_s: 120
context_s: 4 # each second is also compared with so many before it
spreads: 4 # of so many codes, the head also reads how much they varied
gated: true
dropout: 0.0
input_noise_sd: 0.2
gain_db: 8.0 # each crop gets a random gain within ± this
trend_weight: 2.0
amplifier_doubt_sd: 0.4 # what an unknown amplifier adds to the interval, in SDs of the label
learning_rate: 0.006
weight_decay: 0.05
loss: l1
