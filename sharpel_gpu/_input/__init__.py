"""The one door: whatever the user brings becomes a checked source here."""
