defaults:
  - scanner: default
  - _self_

input: ???  # trajectory.h5, a run folder, or a Pulseq file
sequence:
  te_ms: null  # null: the shortest
  tr_ms: null
  flip_deg: 15
  slice_mm: 5
  rf_ms: 2
  time_bandwidth: 4
  spoiler_cycles: 4
  rf_spoiling_deg: 117
