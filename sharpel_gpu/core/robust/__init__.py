"""The robust fit: guard the table, start from SharpEl, then reweight cells and rows."""
