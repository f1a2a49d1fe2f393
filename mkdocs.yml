site_name: ql_convexity
strict: true
theme:
  name: readthedocs
  # It would load a script from another host, which a desk may block.
  highlightjs: false
exclude_docs: |
  *.py
  __pycache__
hooks: [docs/hooks.py]
extra_css: [site.css]
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            extensions: [docs/hooks.py:Examples]
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
nav:
  - Start: index.md
  - Moving a script over: migrating.md
  - Pricers and models: models.md
  - Coupons: coupons.md
  - Structured legs: structured.md
  - Market pricers: market.md
  - Smiles: smiles.md
  - Futures: futures.md
  - Calibration and reports: calibration.md
  - Books and risk: risk.md
  - Conventions: conventions.md
  - Mathematics: mathematics.md
  - The bridge: bridge.md
  - Validation: validation.md
  - Performance: performance.md
  - API: api.md
  - Architecture: architecture.md
