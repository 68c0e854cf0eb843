# @package _global_
# These are also the defaults of bjork.learn, so they stand in bjork/training/settings.py.
# To see them: bjork train experiment=brain256 --cfg job
defaults:
  - /builtin/brain256@_global_
  - _self_
