# @package _global_
defaults:
  - override /label: events

data:
  name: dose_i
