# `mkdocs serve` shows the manual, and `mkdocs build --strict` checks it.
site_name: torchcdm
site_description: Lyapunov spectra and tangent-space dynamics of any PyTorch model
theme:
  name: readthedocs
  highlightjs: false  # It would be fetched from elsewhere.
use_directory_urls: false  # So that the built pages also work straight from the disk.
exclude_docs: "*.py"
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
hooks:
  - docs/site.py
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/site.py]
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - index.md
  - tutorial.md
  - Using it:
      - diagnose.md
      - fields.md
      - kinds.md
      - structures.md
      - geometry.md
      - sweeps.md
      - training.md
      - cli.md
  - Trusting it:
      - accuracy.md
      - performance.md
      - gpu.md
  - The paper:
      - theory.md
      - gallery.md
  - reference.md
  - api.md
  - contributing.md
