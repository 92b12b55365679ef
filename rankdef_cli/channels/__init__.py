"""From the samples of a file to one synchronous array: which channels, and at what gains."""
