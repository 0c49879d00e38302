name: events
loss_event: null # its text, or a list of them; default: LOC, LOR, loss of consciousness and their like
return_event: null # default: ROC, ROR, return of consciousness and their like; set it if your ROC is rocuronium
margin_s: 30 # left unlabelled on either side of each
