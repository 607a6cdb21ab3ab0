site_name: torch_riemls
site_description: Line-search optimizers on Riemannian manifolds, for PyTorch
strict: true
use_directory_urls: false  # so that site/index.html works without a server
hooks: [docs/site.py]
exclude_docs: |
  site.py
  __pycache__/
validation:
  anchors: warn
  unrecognized_links: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            members: false

nav:
  - Start: index.md
  - Guide:
      - training.md
      - optimizers.md
      - manifolds.md
      - many-problems.md
      - line-searches.md
      - checkpoints.md
      - migrating.md
      - troubleshooting.md
  - Reference:
      - api.md
      - examples.md
      - benchmarks.md
      - changelog.md
      - architecture.md
