"""Simulated patients. They exercise the code, and are no evidence of accuracy.

They follow the SDAE-LSTM paper's protocol: 3% sevoflurane for 2 min, 7% until deep and for 2 min more, then wash-out.
Each has its own ke0, EC50 and γ. The EEG is shaped noise, with blinks, mains, cautery and dropouts.
"""
