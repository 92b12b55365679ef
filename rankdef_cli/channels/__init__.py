"""From the samples of a file to synchronous arrays: which channels, how late, and at what gains."""
