"""Faults that make EEG worse: in each training crop, in the ladders of `stress`, and in copies of whole recordings.

All but those copies are batched torch ops on `(crops, time)` in µV. Each crop draws its own, from a generator on its
device, and nothing waits for that device.
"""
