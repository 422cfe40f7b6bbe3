# `make docs` copies the pages, and the files that they link to, into build/pages.
site_name: mfm-sim
docs_dir: build/pages
site_dir: build/site
extra_css: [docs/site.css]
use_directory_urls: false
strict: true
theme: {name: readthedocs, highlightjs: false}
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
not_in_nav: /results/
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}  # a line may describe several parameters
            inherited_members: [fit, transform, inverse_transform, score, sample]
            show_bases: false
            show_source: false
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
nav:
  - README.md
  - docs/overview.md
  - Tutorials: [docs/tutorial-benchmark.md, docs/tutorial-study.md, docs/tutorial-ranks.md, docs/tutorial-fit.md]
  - Guides:
      - docs/sweeps.md
      - docs/tables.md
      - docs/gallery.md
      - docs/plugins.md
      - docs/leaderboard.md
      - docs/tensors.md
      - docs/cluster.md
      - docs/fit.md
      - docs/intervals.md
      - docs/validation.md
      - docs/evidence.md
      - docs/which-method.md
      - docs/paper.md
      - docs/cen-lam.md
      - docs/sequential-test.md
      - docs/monitoring.md
      - docs/fama-french.md
  - Reference:
      - docs/api.md
      - docs/methods.md
      - docs/own-methods.md
      - docs/models.md
      - docs/settings.md
      - docs/data-files.md
      - docs/output.md
      - docs/performance.md
      - CHANGELOG.md
      - CONTRIBUTING.md
