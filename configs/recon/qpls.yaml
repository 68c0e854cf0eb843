_target_: bjork.recon.Qpls
lam: ${lam.qpls}
iterations: 20
gradient: implicit  # or unrolled, which differentiates the iterations
