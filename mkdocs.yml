site_name: pysae-bridge
site_description: Small area estimation in Python, checked against R
strict: true
use_directory_urls: false
exclude_docs: _build/
hooks: [docs/_build/hooks.py]
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions: [admonition, tables, pymdownx.highlight, pymdownx.superfences, { toc: { permalink: true } }]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., native, r_validation]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            filters: ["!^_"]

nav:
  - Getting started: index.md
  - Estimate:
      - guides/labour-force.md
      - guides/area-level.md
      - guides/poverty-map.md
      - guides/choosing-a-model.md
      - guides/large-censuses.md
      - guides/crossed-domains.md
      - guides/planning.md
      - which-method.md
  - In every job:
      - guides/files.md
      - guides/checks.md
      - guides/comparing.md
      - guides/publishing.md
      - guides/command-line.md
  - Move from R:
      - guides/accelerate.md
      - guides/migrate.md
      - reference/r-functions.md
      - reference/differences.md
  - Methods:
      - methods/design-based.md
      - methods/bayes-area.md
      - methods/area-level.md
      - methods/area-correlated.md
      - methods/flexible.md
      - methods/unit-level.md
      - methods/census.md
      - methods/logistic.md
      - methods/joint-errors.md
  - Evidence:
      - reference/coverage.md
      - guides/validation.md
      - reference/validation-table.md
      - methods/papers.md
      - reference/speed.md
  - Reference:
      - upgrading.md
      - reference/api.md
      - reference/compat-sae.md
      - reference/compat-emdi.md
      - reference/compat-povmap.md
      - reference/formulas.md
      - reference/limits.md
      - reference/architecture.md
      - reference/extending.md
