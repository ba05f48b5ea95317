"""Many fits of one model: the bootstrap, paths, cross-validation and `gam_many`."""
