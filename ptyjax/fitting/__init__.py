"""Maximum-likelihood fitting on the frames themselves, for scans that the lifted stages cannot take."""
