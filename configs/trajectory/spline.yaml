model: spline
init: spiral  # radial, golden_radial, spiral, stack_of_spirals, even_lines, variable_lines, or a file
shots: 12
samples: 1280
dwell_us: 4
learn: true
splines: ${when:${trajectory.init},[radial,golden_radial],[20,38,74],[38,74,146]}  # from coarse to fine
constraint: projection  # or penalty
penalty_weight: 10
echo_time_ms: null      # when each shot passes the centre, from its first sample; 0 starts there from rest
spiral:
  tune: true            # on validation scans, starting from the shape below
  tune_with: cg_sense
  thinning: 1.25
  power: 3
  extent: 1
