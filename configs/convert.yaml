input: ???             # .h5, .npy, .npz, .mat, .cfl or .seq
output: ???            # .h5, .npy, .mat, .cfl or .csv
units: null            # per_m, rad_per_voxel, cycles_per_voxel or cycles_per_fov
output_units: null     # for .npy, .mat and .cfl
fov_mm: null           # one value, or one for each axis
matrix: null
dwell_us: null
variable: null         # the array to take from an .npz or .mat file
samples: null          # for a .seq file whose shots differ: the length to take; null: the longest
coordinate_axis: null  # only needed when two axes have 2 or 3 entries
order: null            # shots_first or samples_first; null: the longer axis is the samples
