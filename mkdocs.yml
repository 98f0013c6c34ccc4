site_name: stwig-spark
site_description: Exact, fast subgraph matching on Apache Spark
use_directory_urls: false  # so that the site can be read from a folder, with no server
exclude_docs: hooks.py
hooks: [docs/hooks.py]

theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from another site

markdown_extensions:
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start here:
      - index.md
      - tutorial.md
      - CHANGELOG.md
      - graphframes.md
  - Asking:
      - patterns.md
      - queries.md
      - features.md
      - lazy.md
      - slow-queries.md
  - Data:
      - declared-graphs.md
      - input-files.md
      - dataframes.md
      - stores.md
      - scans.md
  - Running:
      - deploy.md
      - settings.md
      - errors.md
      - limits.md
  - Speed:
      - performance.md
      - scaling.md
      - strategies.md
  - Reference:
      - api.md
      - reference.md
  - Contributing:
      - architecture.md
      - adding-a-strategy.md
      - adding-a-rule.md
      - development.md
