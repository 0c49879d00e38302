"""The doa_net of checkpoint formats 1 and 2. Its rules shape the values of stored models, so none may change."""
