# A clinic's usual MPRAGE, which takes 5:04 on 240 lines. Copy the file, and fill in your own protocol's card.
acceleration: [2, 1]  # on the longer phase axis, and on the shorter
acs_lines: 24
partial_fourier: [1, 1]
bandwidth_hz_per_pixel: 240
ti_ms: 900
inversion_tr_ms: 2300
tr_ms: 7  # the echo spacing
flip_deg: 9
train_shots: null  # one train for each line of the longer axis
snr: 30  # of white matter in its image
