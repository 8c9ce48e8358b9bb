"""The difference schemes: Numerov's, the phase-fitted family, and a four-step one."""
