"""Building tables and figures from their specifications."""
