defaults:
  - builtin/selftest
  - _self_
