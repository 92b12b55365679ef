"""Makes the network's weights. It is not installed; docs/network.md says how to run it."""
