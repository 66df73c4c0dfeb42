site_name: torchrf
site_description: Gaussian processes, random fields and kriging for PyTorch, GPyTorch and Pyro
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
theme:
  name: readthedocs
  highlightjs: true
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options:
              warn_missing_types: false
            docstring_section_style: list
            filters: ["!^_", "!^extra_repr$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: true
            show_root_heading: true
            show_source: false
            separate_signature: true
            show_signature_annotations: true
nav:
  - Getting started:
      - index.md
      - getting-started.md
      - coming-from.md
  - How-to:
      - fields.md
      - choosing-kernels.md
      - non-stationary.md
      - operators.md
      - non-gaussian.md
      - outputs.md
      - sphere.md
      - conditioning.md
      - fitting.md
      - large-data.md
      - thin-plate.md
      - botorch.md
      - pyro.md
      - inference.md
      - spde.md
      - training.md
      - diagnostics.md
  - Explanation:
      - promise.md
      - methods.md
      - krylov.md
      - random-bases.md
      - karhunen-loeve.md
      - white-noise.md
      - posteriors.md
      - chains.md
      - validation.md
  - Reference:
      - api.md
      - kernels.md
      - devices.md
      - saving.md
      - command-line.md
      - limits.md
      - benchmarks.md
      - papers.md
      - contributing.md
