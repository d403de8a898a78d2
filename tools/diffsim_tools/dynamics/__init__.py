"""Moving replicas: the propagator, integrators, restraints and the time step."""
