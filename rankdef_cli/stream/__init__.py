"""From blocks of samples to Segments: runs of frames, each with the Model to filter it by."""
