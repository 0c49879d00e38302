name: mac
agent: volatile # whichever were given; or sevoflurane, desflurane or isoflurane alone
column: null # default: the tracks named as these agents
gas_unit: null # vol%, kPa or mmHg; default: as the file says, or else vol%
settle_time_constants: 2.0 # left unlabelled when a gas was on before its track began
max_gap_s: 600 # a longer gap in a gas track counts as a new beginning
unrecorded_bolus: null # whether induction was by a dose that has no record; default: as the manifest says, or else yes for gas of over 45 minutes
washout_min: 15 # the label is blank until so long after the start if so, and after any other injected hypnotic
