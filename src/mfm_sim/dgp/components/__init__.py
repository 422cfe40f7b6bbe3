"""Building blocks of the data-generating processes."""
