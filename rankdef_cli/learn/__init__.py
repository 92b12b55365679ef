"""From spectra to a Model: pauses, places, talkers, predictor, steering and noise basis."""
