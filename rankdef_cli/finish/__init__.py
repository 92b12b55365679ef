"""Sound → sound: the last stage, which levels, resamples, sets the loudness and limits."""
