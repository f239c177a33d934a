"""Helpers that every layer may use: arrays, messages and files."""
