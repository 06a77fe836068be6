site_name: jrobkal
theme: readthedocs
nav:
  - index.md
  - cleaning.md
  - data.md
  - models.md
  - fitting.md
  - methods.md
  - tracking.md
  - services.md
  - calibration.md
  - studies.md
  - tuning.md
  - extending.md
  - jax.md
  - performance.md
  - migrating.md
  - architecture.md
  - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members_order: source
            separate_signature: true
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            filters: ["!^_"]
