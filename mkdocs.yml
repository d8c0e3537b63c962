site_name: jaxboson
strict: true
use_directory_urls: false
hooks: [docs/pages.py]
exclude_docs: "*.py\n__pycache__/"
validation: { anchors: warn, omitted_files: warn, unrecognized_links: warn }
theme: { name: readthedocs, highlightjs: false }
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
            show_source: false
            show_bases: false
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
nav:
  - index.md
  - Guide:
      - python.md
      - optimisation.md
      - hardware.md
      - readout.md
      - states.md
      - fitting.md
      - chips.md
      - qutip.md
      - devices.md
      - files.md
      - notebooks/README.md
  - Reference: [reference.md, keys.md, conventions.md]
  - Background: [method.md, accuracy.md, benchmarks.md, architecture.md]
