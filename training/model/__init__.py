"""The network, its backbones and weights, and its file."""
