"""Where work runs and in what pieces: devices, threads, batches and tables of row blocks."""
