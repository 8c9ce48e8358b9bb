"""What users ask for: each public solver, with its observable and its result."""
