"""From a formula and a data frame to a design: parsing, reading, checking and encoding."""
