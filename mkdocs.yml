site_name: torchrf
site_description: Random functions for PyTorch, GPyTorch and Pyro
use_directory_urls: false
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
nav:
  - index.md
  - Basics:
      - coming-from.md
      - promise.md
      - fields.md
      - kernels.md
      - operators.md
      - outputs.md
      - sphere.md
  - Samplers:
      - methods.md
      - krylov.md
      - random-bases.md
      - karhunen-loeve.md
      - non-gaussian.md
  - Data and equations:
      - conditioning.md
      - large-data.md
      - botorch.md
      - thin-plate.md
      - pyro.md
      - inference.md
      - spde.md
  - In practice:
      - training.md
      - devices.md
      - saving.md
      - command-line.md
      - diagnostics.md
  - Reference:
      - limits.md
      - benchmarks.md
      - api.md
      - papers.md
      - contributing.md
