# The scans to learn from.
root: null  # a folder that holds train, val and test, or just scans
train: null  # or a folder for each split
val: null  # chooses the best step, and tunes the hand designs
test: null  # is only scored
test_from_val: 0  # the share of val's people to test on, where there is no usable test scan
contrasts: null  # keep only these, such as T2 or fastMRI's AXT2
orientation: null  # turn the scans to these axes, such as PSR; null follows the first scan
slices: null  # the first of each file to keep, and one past the last
resample: false  # resample to the experiment's voxel size
virtual_coils: null  # compress the coils to this many
simulated_coils: [4, 8]  # the fewest and the most, for a single-coil scan
coil_array: ring  # of those: ring or helmet
augment:
  flips: false  # flip training slices at random
  turns: false  # and turn them by quarter turns
  zoom: [1, 1]  # the range of their random size
cache_dir: null  # null is $BJORK_CACHE or ~/.cache/bjork
workers: null  # processes that load the training slices; null is up to 4 for each GPU
