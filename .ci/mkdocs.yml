# The manual: `make docs`. MkDocs does not allow this file inside docs/.
site_name: jaxshed
site_description: A differentiable watershed simulator that returns the flood with its error bars
docs_dir: ../docs
site_dir: ../site
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

hooks: [mkdocs_hooks.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
            # A docstring may describe several arguments in one line.
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }

nav:
  - index.md
  - tutorial.md
  - road-crossing.md
  - hydropol2d.md
  - Using it:
      - command-line.md
      - case-file.md
      - inputs.md
      - terrain.md
      - structures.md
      - subgrid.md
      - wet-ground.md
      - tables.md
      - rain.md
      - rain-grids.md
      - evaporation.md
      - results.md
      - hazard.md
      - study.md
      - uncertainty.md
      - calibration.md
      - model-error.md
      - gauges.md
      - operation.md
      - scaling.md
      - bmi.md
      - api.md
  - Accuracy and speed:
      - evidence.md
      - validation.md
      - flood-tests.md
      - performance.md
      - memory.md
      - limits.md
  - How it works:
      - physics.md
      - numerics.md
      - paper.md
      - equations.md
      - architecture.md
