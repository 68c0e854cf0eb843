_target_: bjork.recon.UnrolledNetwork
dims: ${len:${image.matrix}}
lam: ${lam.unn}  # the start; it is learned
blocks: 4
iterations: 8
channels: 32
stages: 3
gradient: implicit
