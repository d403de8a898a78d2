"""A trained bias for other programs, each in its own units and atom numbering."""
