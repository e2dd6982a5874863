"""Gradients of an optimal design with respect to the network."""
