"""Forces beyond the paper's, ours or another program's, as a `Potential`."""
