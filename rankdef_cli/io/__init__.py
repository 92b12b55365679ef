"""Files and pipes: audio, text, and outputs that appear whole."""
