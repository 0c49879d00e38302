"""Many fits of one small LSTM as a single model, which keeps a processor or a GPU busy."""
