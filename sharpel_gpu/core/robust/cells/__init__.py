"""The cell model: which cells are wrong, and what they and the gaps should hold."""
