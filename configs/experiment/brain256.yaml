# @package _global_
name: brain256
image:
  matrix: [256, 256]
  fov_mm: [240, 240]
noise_std: 0.005
data:
  augment:
    flips: true
    turns: true
    zoom: [0.8, 1.1]
    contrast: 0.4
    phase_rad: 1
trainer:
  # Each run stays within 20 minutes on two cores.
  max_steps: ${when:${recon._target_},[bjork.recon.CompressedSensing,bjork.recon.UnrolledNetwork],300,${when:${trajectory.init},[spiral],1200,800}}
