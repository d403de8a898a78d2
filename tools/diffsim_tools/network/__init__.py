"""Minima, the transition states that join them, and their harmonic rates: the transition network
of discrete path sampling (Wales, Mol. Phys. 100, 3285, 2002). Energies are in kcal/mol."""
