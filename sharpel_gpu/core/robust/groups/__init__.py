"""Groups of rows: finding them, and deciding which of them the components describe."""
