"""The stages that make a bias for crossing, and its evaluation."""
