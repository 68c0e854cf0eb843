max_steps: null  # overrules epochs
epochs: null
batch_size: 1    # over all processes together
slices_at_once: null  # the gradient is accumulated over such parts; null: 2 on a CPU, and all on a GPU
loss: log_magnitude  # log_complex, l2 or l1_l2
step_size_per_m: ${when:${trajectory.init},[radial,golden_radial],20,3}  # spokes have far to go
step_falloff: ${when:${trajectory.init},[spiral],1.5,0}  # the step at n splines is times (coarsest / n)^this
network_step_size: 1.0e-3
schedule: cosine  # or constant
adam_betas: [0.9, 0.99]
clip: 2           # a gradient is cut to this many times its typical length; null: never
validate_every_steps: 100
validation_slices: 64  # at most; null: all
test_slices: 64        # at most, for the final report; 0 leaves the test scans untouched
accelerator: auto      # cpu or cuda
devices: 1
num_nodes: 1
