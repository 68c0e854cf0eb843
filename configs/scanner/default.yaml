max_gradient_mT_per_m: 50
max_slew_T_per_m_per_s: 150
norm: vector  # or axis; only vector limits hold for an oblique slice
gradient_raster_us: 10
rf_raster_us: 1
adc_raster_us: 0.1
rf_dead_time_us: 100
rf_ringdown_us: 30
adc_dead_time_us: 10
# Nerve stimulation. This model does not replace the scanner's own check.
max_stimulation: null  # a share of the model's threshold, such as 0.8; null only reports it
chronaxie_us: 359
rheobase_T_per_s: 26.5
effective_length_m: 0.37
