"""Reading matrix time series from files, preparing them, and fetching the Fama-French files."""
