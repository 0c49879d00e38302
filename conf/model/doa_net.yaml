name: doa_net
members: 1
calibration_members: 2 # they vote too; 0 gives no interval
hidden_size: 112
code_size: 16
lags_s: [0, 5, 12, 22, 32, 45, 65, 90]
memory_s: 110
context_s: 4 # the clean reader also compares each second with the last so many
spreads: 4 # of so many codes, it also reads how much they varied
gated: true
dropout: 0.0
input_noise_sd: 0.35
gain_db: 4.0 # each crop gets a random gain within ± this
trend_weight: 2.0
amplifier_doubt_sd: 0.6 # what converting from another amplifier adds to the interval, in SDs of the label
early_s: 25 # how far ahead early_index looks
baseline: true # it compares the EEG with its last half hour, which tells muscle from a noise floor
marks_suppression: true # it marks each second, and the ratio is the mean of those marks
waking_chance: 0.17 # an unsure index of 60 or under is blank where BIS is likelier than this to be 70 or more
learning_rate: 0.0042
weight_decay: 0.05
loss: l1
