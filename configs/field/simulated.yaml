maps: simulated
