"""From stored arrays to frames and a geometry that a solver can take."""
