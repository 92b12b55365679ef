"""Samples in, samples out: the buffer, and when a new Model is learned."""
