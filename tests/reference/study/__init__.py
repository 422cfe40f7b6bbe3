"""Reference implementation of a study as a sequential loop: plan, sample, center, select, fit and score.

It shares the models, the estimators and the seeds with the package, and none of its planning, scoring or
statistics. It implements settings.md, sweeps.md, plugins.md, leaderboard.md and tables.md in docs.

- `cases.py` generates random experiment configs that use `plugins.py` and `duplicate_plugins.py`.
- `examples.py` defines the fixed cases that always run.
- `planning.py` derives the scenarios and methods of a config, or its expected errors.
- `replication.py` computes the metrics of one replication.
- `statistics.py` and `ranking.py` aggregate them into table cells, confidence bands and a leaderboard.
- `reading.py` parses the package's tables and figures for tests/api/test_reference_study.py.
"""
