# As gentle, with a steep low-pass that takes out mains even where it has drifted off the notch.
defaults:
  - gentle
  - _self_

low_pass_hz: 43
