# The non-uniform FFT.
engine: auto  # the fastest for the device; or fused, finufft, cufinufft, triton, sparse, torchkbnufft or exact
tolerance: 5.0e-4  # its relative error
