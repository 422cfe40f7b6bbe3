"""The general model, whose features can be combined: its parameters, their validation, and sampling."""
