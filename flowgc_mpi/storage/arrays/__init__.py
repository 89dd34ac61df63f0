"""Files of arrays, as other programs write them. What the numbers mean is not known here."""
