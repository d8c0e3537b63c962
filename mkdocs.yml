site_name: jaxboson
strict: true
use_directory_urls: false
hooks: [docs/pages.py]
exclude_docs: "*.py\n__pycache__/"
not_in_nav: notebooks/[0-9]*.md
validation: { anchors: warn, omitted_files: warn, unrecognized_links: warn }
theme: { name: readthedocs, highlightjs: false }
extra_css: [style.css]
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight: { noclasses: true, pygments_lang_class: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: true # a pytree gets its signature only when it is imported
            merge_init_into_class: true
            show_root_heading: true
            show_root_full_path: false
            heading_level: 3
            show_source: false
            show_bases: false
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
nav:
  - Home: index.md
  - Guide:
      - first-simulation.md
      - gates.md
      - hardware.md
      - readout.md
      - strong-drives.md
      - sweeps.md
      - fitting.md
      - chips.md
      - states.md
      - gradients.md
      - qutip.md
      - devices.md
      - notebooks/README.md
  - Reference: [api.md, files.md, keys.md, conventions.md]
  - Background: [method.md, accuracy.md, benchmarks.md, architecture.md]
