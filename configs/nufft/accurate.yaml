engine: auto  # fused, finufft, sparse, torchkbnufft or exact
tolerance: 5.0e-4
oversampling: null  # null: follows from the tolerance
width: null
field_tolerance: 5.0e-3
