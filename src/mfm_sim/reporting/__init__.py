"""Building the reports of studies and fits."""
