"""The paper's studies, as seeded commands: python -m benchmarks.studies.NAME."""
