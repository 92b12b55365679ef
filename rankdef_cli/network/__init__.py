"""The trained network, which knows what a voice is. It takes powers and returns a mask."""
