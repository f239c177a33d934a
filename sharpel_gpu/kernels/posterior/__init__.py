"""The posterior of each row's factors, given those of its cells that pass a screen."""
