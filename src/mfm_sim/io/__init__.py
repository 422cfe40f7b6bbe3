"""Reading tables and arrays from files."""
