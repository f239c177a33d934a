"""Studies of accuracy, as seeded commands: python -m benchmarks.studies.NAME."""
