name: bis
column: null # default: the track named as BIS
min_sqi: 50 # where there is an SQI track. Such values, and those of 0 or less, are missing and never interpolated
