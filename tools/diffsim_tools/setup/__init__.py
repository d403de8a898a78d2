"""From structures to a system to train on: minima, descriptors and wells."""
