_target_: bjork.recon.CompressedSensing
lam: ${lam.cs}
iterations: 40
wavelet: db4
levels: 4
