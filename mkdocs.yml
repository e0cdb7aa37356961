site_name: qct-torch
site_description: Sparse-view and limited-angle CT reconstruction as a sequence of QUBOs
strict: true
use_directory_urls: false
hooks: [docs/site_hooks.py]
exclude_docs: |
  *.py
  __pycache__/
not_in_nav: |
  file-*.md
  notebook-*.md
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}

theme:
  name: material
  font: false  # so that the site fetches nothing
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
extra_css: [site.css]
markdown_extensions:
  - tables
  - md_in_html
  - pymdownx.superfences
  - pymdownx.highlight: {pygments_lang_class: true}
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_if_no_docstring: true
            heading_level: 3
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options: {warnings: false}

nav:
  - Home: index.md
  - Measured data:
      - Your own scan: scans.md
      - Artefacts: artefacts.md
      - Calibration: calibration.md
      - Cone beam: cone-beam.md
      - Helices and laminography: orbits.md
      - Output formats: output.md
      - Large volumes and GPUs: running.md
  - Methods:
      - theory.md
      - methods.md
      - learned-prior.md
      - training.md
      - Comparing methods: comparing.md
  - Solvers:
      - Solvers and D-Wave: solvers.md
      - Hard cases: hard-cases.md
  - Evidence: [results.md, data.md]
  - Look-up: [notebooks.md, glossary.md, reference.md, api.md, extending.md, changes.md]
