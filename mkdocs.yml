site_name: dpgauss-jax
site_description: The mean and covariance of a sensitive table, with differential privacy
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_[^_]", "!^(blocks|checked|clamp|within_radius|psd_rows|to_dict|from_dict)$"]
            heading_level: 3
            members_order: source
            show_bases: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
nav:
  - index.md
  - Start:
      - tutorial.md
      - glossary.md
      - choosing.md
  - Use:
      - command.md
      - files.md
      - people.md
      - results.md
      - outliers.md
      - wide.md
      - jax.md
      - integrations.md
      - mechanisms.md
      - scaling.md
      - threat-model.md
      - benchmarks.md
  - Reference:
      - api.md
      - research/api.md
      - file-format.md
  - Research:
      - research/paper.md
      - research/method.md
      - research/stable.md
      - research/recursive.md
      - research/entropy-sdp.md
      - research/relaxations.md
      - research/bounds.md
      - research/auditing.md
  - Proofs:
      - proofs/default.md
      - proofs/stable.md
      - proofs/recursive.md
      - proofs/mechanisms.md
      - proofs/budgets.md
      - proofs/lower-bound.md
  - Contribute:
      - contributing.md
      - architecture.md
