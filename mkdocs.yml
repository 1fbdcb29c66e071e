site_name: mlsel
site_dir: build/site
strict: true
use_directory_urls: false
exclude_docs: |
  *.py
  *.toml
  __pycache__/
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
extra_css: [site.css]
plugins: [search]
hooks: [docs/hooks.py]
markdown_extensions:
  - toc: { permalink: true }
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
  - sane_lists
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - Guides:
      - carcasses.md
      - collars.md
      - marked-animals.md
      - herds.md
      - harvests.md
      - sources.md
      - explanations.md
      - forecast.md
      - from-r.md
  - More analyses:
      - method.md
      - simulation.md
      - projections.md
      - source-sink.md
      - demography.md
      - regression.md
      - other-likelihoods.md
      - own-likelihood.md
      - clusters.md
  - The model:
      - process.md
      - selection.md
      - intervals.md
      - published-values.md
      - published-tables.md
      - performance.md
  - Reference:
      - study-file.md
      - keys.md
      - field-data.md
      - report.md
      - checks.md
      - commands.md
      - api.md
      - api-demography.md
      - glossary.md
      - bibliography.md
      - architecture.md
