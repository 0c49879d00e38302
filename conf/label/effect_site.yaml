name: effect_site
agent: sevoflurane # or desflurane, isoflurane, propofol, remifentanil
column: null # default: the track named as this agent
gas_unit: null # vol%, kPa or mmHg; default: as the file says, or else vol%
ke0_per_min: null # default: 0.20 for sevoflurane, 0.61 for desflurane, 0.22 for isoflurane
settle_time_constants: 2.0 # left unlabelled when the gas was on before its track began
max_gap_s: 600 # a longer gap in the gas track counts as a new beginning
unrecorded_bolus: null # whether induction was by a dose that has no record; default: as the manifest says, or else yes for gas of over 45 minutes
washout_min: 15 # the label is blank until so long after the start if so, and after any other injected hypnotic
# For propofol and remifentanil:
pk_model: null # marsh, schnider or eleveld; minto or eleveld; default: the pump's own estimate, or else schnider; minto
opioids: null # for propofol by eleveld: whether an opioid was given too; default: as the record says
strength_mg_per_ml: null # where doses in mL state none: 10 for 1%, 0.05 for 50 µg/mL
dose_unit: null # where a pump's track states none, such as mL/h
