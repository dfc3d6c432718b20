site_name: meg-transformers
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer]
nav:
  - index.md
  - Tutorials: [tutorials/decoding.md, tutorials/cleaning.md, tutorials/pretraining.md]
  - Guides:
      - guides/data.md
      - guides/clean.md
      - guides/classify.md
      - guides/study.md
      - guides/generate.md
      - guides/forecasters.md
      - guides/evaluate.md
      - guides/foundation.md
      - guides/words.md
      - guides/eeg-to-meg.md
      - guides/own-loop.md
      - guides/publish.md
      - guides/hardware.md
  - Reference:
      - reference/api.md
      - reference/recordings.md
      - reference/held-out.md
      - reference/metrics.md
      - reference/data-sets.md
      - reference/experiments.md
      - reference/departures.md
      - reference/simulator.md
      - reference/extending.md
      - Results:
          - results/index.md
          - results/decoding.md
          - results/cleaning.md
          - results/jointmeg.md
          - results/forecasters.md
          - results/foundation.md
          - results/eeg-to-meg.md
          - results/evaluation.md
          - results/speed.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
