"""From blocks of samples to Stretches: runs of frames, each with the Model to filter it by."""
