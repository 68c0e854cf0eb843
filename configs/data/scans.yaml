demo: false       # true: use the demo volume unless a folder is given
root: null        # holds train, val and test, or just files
train: null
val: null
test: null
cache_dir: null   # null: $BJORK_CACHE, or ~/.cache/bjork
contrasts: null   # such as [T1, FLAIR]
slices: null      # [first, one past the last], counted from 0 in each file
resample: false   # true: resample to the experiment's voxel size
virtual_coils: null
simulated_coils: [4, 8]  # the fewest and the most, for single-coil scans
augment:
  flips: false
  turns: false
  zoom: [1, 1]
  blur: 0
  contrast: 0
  phase_rad: 0
seed: 0           # for the coils and the noise of validation and test slices
workers: 0
