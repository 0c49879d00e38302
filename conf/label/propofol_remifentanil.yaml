# On Bouillon's surface for BIS: propofol + remifentanil × 4.47 / 19.3.
name: propofol_remifentanil
agent: propofol # which selects VitalDB's cases
pk_model: null # marsh, schnider or eleveld, from the doses; default: the pump's own estimate, or else schnider
remifentanil_model: null # minto or eleveld, from the doses; default: the pump's own estimate, or else minto
strength_mg_per_ml: null # of propofol, where doses in mL state none
remifentanil_ug_per_ml: null # likewise
max_gap_s: 600 # for which a pump that is running may be silent
unrecorded_bolus: null # whether induction was by a dose that has no record; default: as the manifest says
washout_min: 15 # the label is blank until so long after the start if so, and after any other injected hypnotic
