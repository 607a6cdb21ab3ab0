site_name: torch_riemls
site_description: Line-search optimizers on Riemannian manifolds, for PyTorch
strict: true
use_directory_urls: false  # so that site/index.html works without a server
hooks: [docs/hooks/pages.py, docs/hooks/gallery.py, docs/hooks/api_links.py]
exclude_docs: |
  *.py
  *.partial
  __pycache__/
not_in_nav: |
  /examples/
  /results/
  /source/
validation:
  anchors: warn
  unrecognized_links: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
extra_css: [theme/extra.css]
extra:
  polyfills: [theme/iframe-worker.js]

markdown_extensions:
  - pymdownx.highlight: {line_spans: line, pygments_lang_class: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search:
      separator: '[\s\-.,:=()\[\]`"/]+'
  - offline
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
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
              returns_multiple_items: false
              returns_named_value: false
            members: false

nav:
  - Start: index.md
  - tutorial.md
  - examples.md
  - Guide:
      - layers.md
      - training.md
      - trainers.md
      - optimizers.md
      - fitting.md
      - line-searches.md
      - manifolds.md
      - checkpoints.md
      - migrating.md
      - troubleshooting.md
  - Reference:
      - api.md
      - benchmarks.md
      - changelog.md
      - architecture.md
      - contributing.md
