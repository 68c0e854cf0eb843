_target_: bjork.recon.CgSense
lam: ${lam.cg_sense}
iterations: 20
gradient: implicit  # or unrolled, which differentiates the iterations
