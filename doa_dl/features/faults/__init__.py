"""Faults that make EEG worse, as batched torch ops on `(crops, time)` in µV. Each crop draws its own.

They draw from torch's generator for the crops' device, and never wait for that device.
"""
