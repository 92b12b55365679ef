"""The offset, drift and jumps between two recordings of one sound."""
