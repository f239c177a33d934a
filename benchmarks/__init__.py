"""Speed benchmarks and the paper's studies. Run each as `python -m benchmarks.NAME`."""
