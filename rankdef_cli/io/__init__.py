"""Files and pipes: audio, geometry, and the side outputs."""
