defaults:
  - builtin/convert
  - _self_
