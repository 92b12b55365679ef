"""From frames to a Model: channels, noise frames, talkers, predictor, steering and noise basis."""
