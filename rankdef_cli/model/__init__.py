"""Spectra → Model: presence, the mixture of places, the fit, and who speaks from where."""
