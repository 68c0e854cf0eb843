defaults:
  - check
  - _self_

output: ???  # a .seq file
