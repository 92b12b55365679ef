"""The causal run: each block is filtered as it arrives, by a Model learned from the past."""
