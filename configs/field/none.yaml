maps: null     # simulated, a .npy file in Hz, or a folder with <scan name>.npy for each scan
peak_hz: 125   # of simulated maps
correct: true  # false: the scan has the field, and the reconstruction ignores it
