"""A Model and spectra → sound: the beamformer, the postfilter, and separation."""
