"""Benchmarks, surveys and the paper's figures. Run each with `python -m experiments.NAME`."""
