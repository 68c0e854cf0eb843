# @package _global_
# brain256 under limits on nerve stimulation and on acoustic bands, at a fixed scan time.
defaults:
  - brain256
  - override /scanner: example_site
  - override /recon: adaptive
  - _self_

name: site256
data:
  full_heads: 0
sequence:
  tr_ms: 10
trainer:
  max_steps: 1000
