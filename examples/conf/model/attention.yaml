name: attention
width: 32
heads: 4
layers: 1
input_noise_sd: 0.5
learning_rate: 0.005
weight_decay: 0.1
