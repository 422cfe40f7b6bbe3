"""Adapters that call each kind of component and validate its return value."""
