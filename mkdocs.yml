site_name: meg-transformers
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer]
nav:
  - index.md
  - your-data.md
  - held-out.md
  - data-sets.md
  - jointmeg.md
  - generate.md
  - Evaluate: evaluate.md
  - Decode words: words.md
  - EEG to MEG: eeg-to-meg.md
  - Classify: classify.md
  - A whole study: study.md
  - own-loop.md
  - publish.md
  - Hardware: hardware.md
  - scale-up.md
  - simulator.md
  - new-architecture.md
  - api.md
  - Results:
      - results.md
      - results/jointmeg.md
      - results/forecasters.md
      - results/classification.md
      - results/people.md
      - results/eeg-to-meg.md
      - results/words.md
      - results/evaluation.md
      - results/held-out.md
      - results/lab-data.md
      - results/speed.md
  - departures.md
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
