"""Charts as plain records, which `plot` draws with matplotlib and the report as SVG."""
