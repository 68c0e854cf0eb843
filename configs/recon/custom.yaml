# Your own module: recon=custom recon._target_=package.Class +recon.argument=value
_target_: ???
