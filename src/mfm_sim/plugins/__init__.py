"""Components, their dependency hashes and seeding, for built-in and user code."""
